"""An offset that drifts is followed, by `fit`, `track` and the studies alike."""

import numpy as np
import pytest

import blochtrack as bt
from tests.common import faults
from tests.common.experiments import Z, levels
from tests.common.fits import assert_finds
from tests.common.helpers import run_study

pytestmark = pytest.mark.filterwarnings("ignore::blochtrack.FitWarning")
JUMPS = bt.Setup([bt.Detector("z", 2.25)], t1=150, excited_population=0.25)


def trace(size):
    rng = np.random.default_rng(1)
    z = levels(rng, 150, 0.25, 100_000)
    steady = z + rng.normal(0, 1.5, z.shape)
    return steady, steady + size * np.sin(np.arange(z.size) / 3000 + 1)


@pytest.mark.parametrize("size", [0.3, 0.9])
def test_free_drift_gives_the_values_and_the_states_of_a_steady_record(size, tmp_path):
    steady, drifting = trace(size)
    fit = bt.fit(Z, 50 + 4 * drifting, 1, free="drift")
    assert fit.status == "ok"
    assert_finds(fit, {"t1": 150, "excited_population": 0.25, "detectors.uz.tau_meas": 2.25})
    fit.save(tmp_path / "fitted.yaml")
    tracked = bt.track(tmp_path / "fitted.yaml", 50 + 4 * drifting)
    assert tracked.status == "ok"
    assert np.abs(tracked.states - bt.track(JUMPS, steady, 1).states).mean() < 0.01


def test_short_shots_are_laid_end_to_end_and_both_quadratures_are_followed():
    made = faults.driven(np.random.default_rng(1))
    slow = (1.2 + 2j) * np.cos(np.arange(1000) / 70)[:, None]
    fit = made._replace(raw=made.raw + slow).fit(drift=200)
    assert (fit.status, fit.reading["drift"]) == ("ok", 200)
    assert_finds(fit, {"rabi.y": 5, "detectors.uz.eta": 0.4})
    assert abs(fit.reading["iq_angle"][0]) < 0.06


@pytest.mark.slow
def test_a_study_follows_it_too(tmp_path):
    np.savez(tmp_path / "run.npz", uz=trace(0.9)[1], dt=1)
    setup = {"detectors": [{"axis": "z", "tau_meas": 2.25}], "t1": 150, "excited_population": 0.25}
    study = {"kind": "record", "record": str(tmp_path / "run.npz"), "setup": setup, "tau": 10}
    statuses = [
        run_study(study | more)["summary.csv"]["status"][0] for more in ({}, {"drift": 2e3})
    ]
    assert statuses == ["misfit", "ok"]


def test_a_time_that_would_eat_the_signal_is_refused():
    with pytest.raises(bt.InputError, match=r"drift 20 is so short.*at least 6e"):
        bt.track(JUMPS, trace(0)[0], 1, drift=20)


def test_shots_that_are_sorted_by_an_unknown_first_state_are_no_drift():
    rng = np.random.default_rng(1)
    z = levels(rng, 400, 0.5, 50, 1600, first=np.arange(1600) // 200 % 2)
    assert bt.fit(Z, z + rng.normal(0, 4, z.shape), 1).status == "ok"
