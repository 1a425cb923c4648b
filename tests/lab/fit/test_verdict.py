"""The answer is right, or the verdict names the cause."""

import numpy as np
import pytest
import yaml
from typer.testing import CliRunner

import blochtrack as bt
from blochtrack.commands.app import app
from tests.common import faults
from tests.common.faults import SHORTEST
from tests.common.fits import assert_finds
from tests.common.helpers import codes, run_study

pytestmark = pytest.mark.filterwarnings("ignore::blochtrack.FitWarning")


def rng():
    return np.random.default_rng(7)


def fitted_names(fit):
    return set(fit.table["parameter"])


SMALL = {
    faults.contradicted: 0.55,
    faults.mean_record: 1,
    faults.spectrum: 0.4,
    faults.carrier: 3,
    faults.mixed_shots: 0.15,
    faults.extra_level: 0.01,
    faults.unequal_noise: 1.2,
    faults.clipping: 0.003,
    faults.outliers: 10,
    faults.outcomes: 0.15,
    faults.drift: 0.3,
    faults.mapping_error: 0.001,
    faults.delay: 3,
}


@pytest.mark.parametrize("is_small", [True, False])
@pytest.mark.parametrize("make", faults.SIZES, ids=lambda f: f.__name__)
def test_each_fault_is_named(make, is_small):
    fit = make(rng(), SMALL[make] if is_small else faults.SIZES[make][-1]).fit()
    assert ("spectrum" if make is faults.drift else make.__name__) in codes(fit)


def test_a_drift_that_moves_nothing_is_a_note():
    fit = faults.drift(rng(), 0.1).fit()
    assert fit.status == "ok"
    assert any("no harm" in note or "adopted" in note for note in fit.notes)


@pytest.mark.parametrize("is_complex", [True, False])
def test_a_third_level_is_not_taken_for_unequal_noise(is_complex):
    random = rng()
    z, _ = faults.telegraph(random, 200, 0.3, 1, 60_000)
    leaked = faults.telegraph(random, 15, 0.05, 1, 60_000)[0] > 0
    values = np.where(leaked, 1 + 2j if is_complex else 3, z) + faults.noise(random, 1.3, z)
    assert codes(bt.fit(SHORTEST, values if is_complex else values.real, 1)) == ["extra_level"]


def test_an_offset_across_the_signal_that_drifts_is_no_level():
    made = faults.driven(rng())
    slow = np.convolve(rng().normal(size=1019), np.ones(20), "valid") / 20**0.5
    assert "extra_level" not in codes(made._replace(raw=made.raw + 1j * slow[:, None]).fit())


def test_eta_is_freed_unless_it_is_held():
    made = faults.driven(rng(), shots=500)
    fit = made.fit()
    assert fit.status == "ok"
    assert_finds(fit, {"detectors.uz.eta": 0.4, "rabi.y": 5})
    assert "Freed detectors.uz.eta." in fit.notes
    assert "t1" not in fitted_names(fit)
    assert abs(made.harm(fit)) < 0.015
    assert repr(fit).startswith("Status: ok.")
    held = made.fit(hold="eta")
    assert held.setup.detectors[0].eta == 1
    assert held.status == "misfit"


@pytest.mark.parametrize("stated", [0.48, 0.65])
def test_a_detuning_does_not_hide_an_eta_that_is_stated_too_high(stated):
    fit = faults.contradicted(np.random.default_rng(1), stated).fit()
    assert [finding.remedy for finding in fit.findings] == [{"free": ["detectors.uz.eta"]}]
    assert not fit.setup.rabi[2]


def test_without_calibrating_only_what_is_named_is_freed():
    made = faults.driven(rng(), guess=bt.Setup([bt.Detector("z", 0.5)], (0, 5, 0)), shots=200)
    assert fitted_names(made._replace(raw=made.raw.real).fit(calibrate=False)) == {"rabi.y"}


def test_cutting_off_a_ring_up_as_advised_gives_the_right_t1():
    made = faults.mean_record(rng(), 4)
    tracked = bt.track(made.fit(hold="envelope"), made.raw)
    [message] = [f.message for f in tracked.findings if f.code == "mean_record"]
    fit = made.fit(t_start=float(message.split("t_start ")[1].split()[0]))
    assert fit.status == "ok"
    assert_finds(fit, {"detectors.uz.tau_meas": 9})
    assert (fit.setup.t1 or np.inf) > 200


def test_glitches_are_left_out_and_counted():
    clean = faults.jumps(rng(), 0.6, 20_000)
    spoilt = clean._replace(raw=clean.raw.copy())
    spoilt.raw[0, [100, 5000, 12_345]] += 4000
    fit = spoilt.fit()
    assert fit.status == "doubtful"
    assert fit.warnings[0].startswith("3 of the 20000 samples")
    assert fit.setup.t1 == pytest.approx(clean.fit().setup.t1, rel=0.02)
    with_glitches, without = (bt.track(fit, made.raw).states for made in (spoilt, clean))
    assert np.abs(with_glitches - without)[0, [101, 5001, 12_346]].max() < 0.2


@pytest.mark.parametrize("extra", ["hum", "drift"])
def test_hum_or_drift_is_no_qubit(extra):
    t, noise = np.arange(20_000), rng().normal(size=(2, 20_000))
    record = noise[0] + (np.sin(0.05 * t) if extra == "hum" else 0.02 * noise[1].cumsum())
    with pytest.raises(bt.InputError, match="no sign of a qubit"):
        bt.fit(SHORTEST, record, 1)


def test_the_verdict_travels(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    clean = faults.jumps(rng(), 1.5, 20_000).raw.real
    np.savez("clean.npz", uz=clean, dt=1)
    np.savez("clipped.npz", uz=np.maximum(clean, np.quantile(clean, 0.01)), dt=1)

    def run(line):
        return CliRunner().invoke(app, line.split(), catch_exceptions=False)

    (tmp_path / "guess.yaml").write_text("detectors: [{axis: z}]")
    done = run("fit clipped.npz --setup guess.yaml --out fitted.yaml --strict")
    assert (done.exit_code, done.stdout[:17]) == (3, "Status: doubtful.")
    stored = yaml.safe_load((tmp_path / "fitted.yaml").read_text("utf-8"))["fit"]
    assert (stored["status"], stored["findings"][0]["code"]) == ("doubtful", "clipping")
    done = run("track clean.npz --setup fitted.yaml --out states.csv --strict")
    assert done.exit_code == 3
    assert "clipping: When the setup was fitted" in done.stdout
    assert "nothing unusual" not in done.stdout
    assert (tmp_path / "states.csv").exists()
    assert run("track clean.npz --setup fitted.yaml --out states.csv").exit_code == 0
    study = {"kind": "record", "record": "clean.npz", "setup": "fitted.yaml", "tau": 5}
    assert "clips" in run_study(study | {"method": "bayes"})["summary.csv"]["answer"][0]
    study = {"kind": "fit", "record": "cl*.npz", "setup": "guess.yaml"}
    summary = run_study(study)["summary.csv"]
    assert list(summary["status"]) == ["ok", "doubtful"]
    assert list(summary["findings"]) == ["", "clipping"]


@pytest.fixture(scope="module")
def rabi_counts():
    """Samples of a quarter radian each, at the angular frequency 7.5."""
    setup = bt.Setup([bt.Detector("z", 0.5, 0.35)], (7.5, 0, 0))
    run = bt.simulate(setup, 4.8, 0.004, shots=1200, seed=1, initial=(0, 0, -1), save_every=8)
    return np.round(85 * run.record - 310)


@pytest.mark.parametrize(("stated", "rebin"), [(6.6, 1), (8.4, 1), (8.8, 3)])
def test_a_wrong_drive_is_named_on_wide_samples_and_not_imitated(rabi_counts, stated, rebin):
    guess = bt.Setup([bt.Detector("z")], (stated, 0, 0))
    fit = bt.fit(guess, rabi_counts, 0.032, initial=(0, 0, -1), rebin=rebin, threads=1)
    [message] = [f.message for f in fit.findings if f.code == "contradicted"]
    assert f"rabi.x = {stated}, and asks for about 7." in message
    assert "t1" not in fitted_names(fit)
    assert any("too wide" in note for note in fit.notes) == (rebin == 3)


@pytest.mark.parametrize("rebin", [2, 4])
def test_a_right_setup_is_not_contradicted_on_wide_samples(rabi_counts, rebin):
    setup = bt.Setup([bt.Detector("z", 0.5, 0.35)], (7.5, 0, 0))
    options = {"initial": (0, 0, -1), "offset": -310, "gain": 85, "rebin": rebin}
    assert not bt.track(setup, rabi_counts, 0.032, **options).findings


@pytest.mark.parametrize("stated", [0, 1.2])
def test_a_refusal_names_the_drive_that_the_guess_lacks(rabi_counts, stated):
    guess = bt.Setup([bt.Detector("z")], (stated, 0, 0))
    with pytest.raises(bt.InputError, match=r"angular frequency 7\.[3-7].* free rabi.x"):
        bt.fit(guess, rabi_counts[:600], 0.032, threads=1)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_level_with_twice_the_noise_is_not_taken_for_jumps(seed):
    [finding] = faults.unequal_noise(np.random.default_rng(seed), 2).fit().findings
    assert (finding.code, finding.remedy) == ("unequal_noise", {"free": ["noise_ratio"]})


@pytest.mark.parametrize(("share", "level"), [(0.03, -1), (0.2, -1), (0.02, 2.5)])
def test_shots_in_which_a_driven_qubit_rests(share, level):
    made = faults.driven(random := rng(), shots=2000)
    rests = random.random((2000, 1)) < share
    fit = made._replace(
        raw=np.where(rests, level + faults.noise(random, 5, made.raw), made.raw)
    ).fit()
    assert {"mixed_shots", "extra_level"} & set(codes(fit))
