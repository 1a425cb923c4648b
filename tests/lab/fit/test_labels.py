"""What only the labels and the outcomes can tell."""

import numpy as np
import pytest

import blochtrack as bt
from tests.common.experiments import calibration, levels, ramsey
from tests.common.fits import assert_finds

pytestmark = pytest.mark.filterwarnings("ignore::blochtrack.FitWarning")
Z = bt.Setup([bt.Detector("z")])
TOMOGRAPHY = {"outcomes": "result", "outcome_axis": "basis", "initial": (1, 0, 0), "channels": "uz"}


def saved(tmp_path, arrays):
    np.savez(tmp_path / "run.npz", **arrays)
    return tmp_path / "run.npz"


@pytest.mark.parametrize(
    ("shift", "error", "free"), [(2, 0, "eta,rabi.z"), (-5, 0.03, "eta,rabi.z"), (1.5, 0.04, "")]
)
def test_a_ramsey_sequence_gives_eta_the_stark_shift_and_the_outcomes_error(
    tmp_path, shift, error, free
):
    file = saved(tmp_path, ramsey(np.random.default_rng(1), 30_000, 0.4, 0.35, shift, error))
    fit = bt.fit(Z, file, free=free or None, **TOMOGRAPHY)
    assert fit.status == "ok"
    eta = "eta" if free else "detectors.uz.eta"
    assert_finds(fit, {eta: 0.35, "rabi.z": shift} | ({"outcome_error": error} if error else {}))
    assert fit.table.set_index("parameter")["stderr"][eta] < 0.03
    assert ("outcome_error" in fit.reading) == bool(error)
    assert bt.track(fit, file).status == "ok"


@pytest.mark.slow
def test_a_few_wrong_outcomes_are_not_taken_for_relaxation(tmp_path):
    arrays = ramsey(rng := np.random.default_rng(3), 10_000, 0.5, 0.4, 1.5)
    for _ in range(8):
        wrong = rng.random(10_000) < 0.025
        file = saved(tmp_path, arrays | {"result": arrays["result"] ^ wrong})
        fit = bt.fit(Z, file, free="eta,rabi.z", **TOMOGRAPHY)
        assert fit.setup.t1 is None
        assert_finds(fit, {"eta": 0.4})


def test_the_qubit_goes_on_unwatched_between_the_time_range_and_its_outcome(tmp_path):
    file = saved(tmp_path, ramsey(np.random.default_rng(2), 30_000, 0.4, 0.5, 2))
    fit = bt.fit(Z, file, free="eta,rabi.z", t_stop=0.3, **TOMOGRAPHY)
    assert_finds(fit, {"eta": 0.5, "rabi.z": 2})


def test_outcomes_that_say_nothing_are_pointed_out(tmp_path):
    arrays = calibration(rng := np.random.default_rng(1), 4000, 300, 0)
    file = saved(tmp_path, arrays | {"result": rng.integers(2, size=4000)})
    fit = bt.fit(Z, file, prepared="state", outcomes="result")
    assert "outcomes" in [finding.code for finding in fit.findings]
    assert_finds(fit, {"t1": 300})


@pytest.mark.parametrize("wrong", [0, 0.02])
def test_wrong_labels_are_no_short_lifetime(tmp_path, wrong):
    file = saved(tmp_path, calibration(np.random.default_rng(1), 8000, 1000, wrong))
    fit = bt.fit(Z, file, prepared="state")
    assert fit.status == "ok"
    assert_finds(fit, {"t1": 1000} | ({"preparation_error": wrong} if wrong else {}))
    assert ("preparation_error" in fit.reading) == bool(wrong)
    fit.save(tmp_path / "fitted.yaml")
    tracked = bt.track(tmp_path / "fitted.yaml", file)
    assert tracked.status == "ok"
    assert abs(tracked.states[:, 0, 2]) == pytest.approx(1 - 2 * wrong, abs=0.015)
    if wrong:
        codes = [f.code for f in bt.track(fit, file, preparation_error=0).findings]
        assert "contradicted" in codes


@pytest.mark.parametrize("name", ["outcome_error", "preparation_error"])
def test_an_error_needs_its_labels(name):
    with pytest.raises(bt.InputError, match=f"{name} needs"):
        bt.fit(Z, np.random.default_rng(1).normal(size=(20, 30)), 1, free=name)


@pytest.mark.parametrize("ring_up", [2, 8])
def test_a_ring_up_is_seen_although_it_cancels_between_the_preparations(ring_up):
    rng, first = np.random.default_rng(1), np.arange(6000) % 2
    z = levels(rng, 800, 0, 60, 6000, first) * -np.expm1(-(np.arange(60) + 0.5) / ring_up)
    record, initial = z + rng.normal(0, 2, z.shape), np.outer(2 * first - 1, (0, 0, 1))
    [finding] = bt.fit(Z, record, 1, initial=initial).findings
    assert finding.code == "mean_record"
    assert "free envelope" in finding.message
    mended = bt.fit(Z, record, 1, initial=initial, free="envelope")
    assert mended.status == "ok"
    assert_finds(mended, {"t1": 800, "detectors.uz.tau_meas": 4})


@pytest.mark.parametrize(("eta", "shift"), [(0.21, 1.5), (0.21, -4), (0.4, 3)])
@pytest.mark.slow
def test_a_faint_ramsey_fringe_is_found_at_any_phase(tmp_path, eta, shift):
    for seed in range(4):
        file = saved(tmp_path, ramsey(np.random.default_rng(seed), 8000, 0.5, eta, shift, 0.03))
        fit = bt.fit(Z, file, free="eta,rabi.z", outcome_error=0.03, **TOMOGRAPHY)
        assert fit.status == "ok"
        table = fit.table.set_index("parameter").loc[["eta", "rabi.z"]]
        assert (abs(table["value"] - [eta, shift]) < 4 * table["stderr"]).all()
        assert (table["stderr"] < [0.05, 1]).all()


@pytest.mark.parametrize(
    ("up", "down", "stated"),
    [(0.06, 0.01, {}), (0, 0.05, {}), (0.06, 0.01, {"outcome_error": 0.035})],
)
@pytest.mark.slow
def test_unequal_errors_of_the_outcomes_are_both_found(tmp_path, up, down, stated):
    arrays = ramsey(rng := np.random.default_rng(1), 40_000, 0.5, 0.35, 2)
    arrays["result"] ^= rng.random(40_000) < np.where(arrays["result"], up, down)
    file = saved(tmp_path, arrays)
    fit = bt.fit(Z, file, free="eta,rabi.z", **TOMOGRAPHY, **stated)
    assert fit.status == "ok"
    assert_finds(fit, {"eta": 0.35, "rabi.z": 2})
    assert fit.reading["outcome_error"] == pytest.approx([up, down], abs=0.015)
    fit.save(tmp_path / "fitted.yaml")
    assert bt.track(tmp_path / "fitted.yaml", file).status == "ok"


def test_a_weak_measurement_allows_for_wrong_outcomes_that_it_cannot_show(tmp_path):
    file = saved(tmp_path, ramsey(np.random.default_rng(1), 15_000, 2.5, 0.5, 2, 0.025))
    fit = bt.fit(Z, file, free="eta,rabi.z", **TOMOGRAPHY)
    table = fit.table.set_index("parameter")
    assert abs(table["value"]["eta"] - 0.5) < 3 * table["stderr"]["eta"]
    assert "outcome_error" in table.index


@pytest.mark.slow
def test_a_weak_ramsey_sequence_is_not_refused_for_a_free_envelope(tmp_path):
    file = saved(tmp_path, ramsey(np.random.default_rng(1), 15_000, 2.5, 0.5, 2))
    fit = bt.fit(Z, file, free="eta,rabi.z,envelope", outcome_error=0.001, **TOMOGRAPHY)
    assert_finds(fit, {"rabi.z": 2})


@pytest.mark.parametrize("seed", range(4))
def test_shots_that_start_alike_show_no_further_level(seed):
    rng, step = np.random.default_rng(seed), 2  # these are the shots of the ground state
    arrays = calibration(rng, 6000, *rng.uniform([400, 0.015], [1500, 0.05]))
    initial = np.outer(2 * arrays["state"] - 1, (0, 0, 1))
    fitted = bt.fit(Z, arrays["uz"][::step], 1, initial=initial[::step], threads=1)
    assert "extra_level" not in [finding.code for finding in fitted.findings]
