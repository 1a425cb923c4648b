"""A remedy is given only if its wider model was fitted and won."""

import numpy as np
import pytest

import blochtrack as bt
from blochtrack.lab.setup_file import read_setup_file
from tests.common import faults
from tests.common.emissions import record_of
from tests.common.experiments import Z, levels

pytestmark = pytest.mark.filterwarnings("ignore::blochtrack.FitWarning")


def remedies(fit):
    return [finding.remedy for finding in fit.findings if finding.remedy]


@pytest.mark.parametrize("kind", ["unequal", "mapping"])
def test_other_noise_gets_the_emission_that_fits(kind):
    values, keywords = record_of(kind)
    assert remedies(bt.fit(Z, values, 1)) == [{"free": [keywords["free"]]}]


def test_a_ring_up_gets_an_envelope():
    rng, first = np.random.default_rng(1), np.arange(6000) % 2
    z = levels(rng, 800, 0, 60, 6000, first)
    record = z * -np.expm1(-(np.arange(60) + 0.5) / 4) + rng.normal(0, 2, z.shape)
    known = {"initial": np.outer(2 * first - 1, (0, 0, 1)), "outcomes": z[:, -1]}
    assert remedies(bt.fit(Z, record, 1, **known)) == [{"free": ["envelope"]}]


def test_what_a_remedy_leaves_has_an_unknown_cause_and_no_remedy():
    rng = np.random.default_rng(1)
    z = levels(rng, 800, 0.3, 60, 3000)
    late = np.sin(np.arange(60) / 1.5) * (np.arange(60) > 40)  # no ring-up lasts that long
    record = z * -np.expm1(-(np.arange(60) + 0.5) / 4) + late + rng.normal(0, 2, z.shape)
    fit = bt.fit(Z, record, 1, free="envelope")
    assert "mean_record" in [finding.code for finding in fit.findings]
    assert not remedies(fit)


def test_two_faults_get_a_remedy_each():
    rng = np.random.default_rng(1)
    z = levels(rng, 150, 0.3, 60_000)
    flipped = z * np.where(rng.random(z.shape) < 0.005, -1, 1)
    record = flipped + 0.4 * 1.6 ** (flipped / 2) * rng.normal(size=z.shape)
    free = {name for remedy in remedies(bt.fit(Z, record, 1)) for name in remedy["free"]}
    assert free == {"mapping_error", "noise_ratio"}
    assert bt.fit(Z, record, 1, free=free).status == "ok"


def test_a_carrier_gets_its_frequency(tmp_path):
    made = faults.carrier(np.random.default_rng(1), 12)
    made.fit().save(tmp_path / "fitted.yaml")
    [finding] = bt.track(tmp_path / "fitted.yaml", made.raw, check=False).findings
    assert finding.remedy == {"demodulate": pytest.approx(3, abs=0.01)}
    assert made.fit(**finding.remedy).status == "ok"


@pytest.mark.slow
@pytest.mark.parametrize("size", [0.6, 1.3])
def test_a_drift_that_hides_the_qubit_is_named_and_not_refused(size):
    fit = faults.drift(np.random.default_rng(1), size).fit()
    assert (fit.status, {finding.code for finding in fit.findings}) == ("doubtful", {"spectrum"})
    assert fit.setup.t1 == pytest.approx(200, rel=0.3)


@pytest.mark.parametrize("name", ["eta", "detectors.uz.eta"])
def test_a_remedy_releases_what_is_held(name):
    made = faults.driven(np.random.default_rng(1))
    [finding] = made.fit(hold=[name, "t1"]).findings
    assert finding.message.endswith(f"take {name} out of hold.")
    assert finding.remedy == {"free": ["detectors.uz.eta"], "hold": ["t1"]}
    mended = made._replace(free=("rabi.y", *finding.remedy["free"]))
    assert mended.fit(hold=finding.remedy["hold"]).status == "ok"


@pytest.mark.parametrize("time", [1.5, 6])
@pytest.mark.slow
def test_a_ring_up_is_found_although_the_mean_stays_zero(time):
    rng = np.random.default_rng(1)
    z = rng.choice([-1, 1], (8000, 1))
    record = z * -np.expm1(-(np.arange(30) + 0.5) / time) + rng.normal(0, 3, (8000, 30))
    assert remedies(bt.fit(Z, record, 1, initial=(1, 0, 0))) == [{"free": ["envelope"]}]
    mended = bt.fit(Z, record, 1, initial=(1, 0, 0), free="envelope")
    assert mended.setup.tau_meas[0] == pytest.approx(9, rel=0.1)


def test_a_setup_whose_remedy_releases_a_held_parameter_opens_again(tmp_path):
    fit = faults.driven(np.random.default_rng(1)).fit(hold=["eta", "t1"])
    fit.save(path := tmp_path / "setup.yaml")
    [finding] = read_setup_file(path).verdict.repeated()
    assert finding.remedy == {"free": ["detectors.uz.eta"], "hold": ["t1"]}
