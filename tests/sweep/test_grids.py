import math

import numpy as np
import pytest

import blochtrack as bt
from blochtrack.sweep.config.top_level import parse_study
from tests.common.helpers import run_study

Z = {"detectors": [{"axis": "z"}]}


def cases(**keys):
    return parse_study({"name": "s", "kind": "windows", "tau": 1} | keys).cases()


def test_a_list_is_the_union_of_its_grids():
    sweep = [{"t1": 20, "t_phi": [15, 30]}, {"t1": 60, "t_phi": 40}, {"t1": 20, "t_phi": 30}]
    found = [(c.setup.t1, c.setup.t_phi) for c in cases(sweep=sweep)]
    assert found == [(20, 15), (20, 30), (60, 40)]


def test_a_key_that_a_grid_leaves_out_has_the_setups_value():
    setup = {"detectors": [{"axis": "x", "tau_meas": 2, "eta": 0.5}], "rabi": [0, 3, 0]}
    others = {"t1": 5, "dephasing": 2, "rabi.y": 1, "detectors.ux.axis.theta": 1}
    first, _ = cases(setup=setup, sweep=[{"t_phi": 4}, others])
    assert first.labels == {
        "eta": 0.5,
        "t_phi": 4,
        "t1": math.inf,
        "dephasing": 0.5,
        "rabi.y": 3,
        "detectors.ux.axis.theta": math.pi / 2,
    }


def test_an_eta_axis_holds_a_stated_dephasing():
    setup = {"detectors": [{"axis": "z", "dephasing": 2}]}
    assert [c.setup.tau_meas for c in cases(setup=setup, eta=[0.1, 1])] == [(0.25,), (2.5,)]
    [swept] = cases(setup=setup, eta=0.1, sweep={"tau_meas": 3})
    assert swept.setup.tau_meas == (3,)


def test_the_common_tau_meas_is_that_of_the_dispersive_detectors():
    detectors = [{"axis": "z"}, {"axis": "y"}, {"axis": "x", "kind": "fluorescence", "eta": 0.5}]
    sweep = {"tau_meas": 3, "detectors.uy.dephasing": 1}
    [case] = cases(setup={"detectors": detectors, "t1": 4}, sweep=sweep)
    assert case.setup.tau_meas == (3, 0.5, 8)


def test_angles_turn_a_vector_and_keep_its_length():
    sweep = {"rabi.phi": "pi/2", "rabi.theta": "pi/2", "initial.theta": 0.3}
    [case] = cases(setup={"rabi": [0, 0, 5]}, sweep=sweep | {"detectors.ux.axis.theta": 1})
    assert case.setup.rabi == (0, 5, 0)
    assert case.initial == pytest.approx((math.sin(0.3), 0, math.cos(0.3)))
    assert case.setup.detectors[0].axis == pytest.approx((math.sin(1), 0, math.cos(1)))
    assert case.labels["rabi.phi"] == math.pi / 2


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"sweep": []}, "the list is empty"),
        ({"sweep": [{"t1": 1}, {"t_one": 2}]}, "entry 2: unknown key 't_one'"),
        ({"sweep": {"eta": [0.5, 1]}}, "a key of the study"),
        ({"sweep": {"tau_meas": 1, "dephasing": 1}}, "set the same number"),
        ({"sweep": {"rabi.x": 1, "rabi.theta": 1}}, "set the same number"),
        ({"sweep": {"rabi.theta": 1}}, "a vector that is 0"),
        ({"sweep": {"detectors.uz.axis.phi": [0, 1]}}, "no part across z"),
        ({"sweep": {"initial.theta": "45°"}}, "an angle in radians"),
        ({"setup": {"detectors": [{"axis": "z", "tau_meas": 1, "dephasing": 1}]}}, "Keep one"),
    ],
)
def test_mistakes(keys, words):
    with pytest.raises(bt.InputError, match=words):
        cases(**keys)


def test_a_scan_over_a_list_of_grids_claims_no_interval():
    study = {"kind": "record", "setup": Z, "simulate": {"t_max": 2, "dt": 0.02, "shots": 400}}
    sweep = [{"tau_meas": [0.5, 1], "t1": 50}, {"tau_meas": 2, "t1": 1}]
    summary = run_study(study | {"sweep": sweep})["summary.csv"]
    assert summary["best"].tolist() == [1, 50]
    assert summary["low"].isna().all()


def test_a_fit_ties_the_detectors_tau_meas():
    start = {"initial": (0.6, 0.6, 0.5)}
    run = bt.simulate(bt.Setup.isotropic(0.8, 0.6), 3, 0.02, shots=400, seed=1, **start)
    fitted = bt.fit(bt.Setup.isotropic(0.8), 5 * run.record + 2, 0.02, free="tau_meas", **start)
    value, error = fitted.table.set_index("parameter").loc["tau_meas"]
    assert abs(value - 0.6) < 4 * error < 0.15
    assert np.ptp(fitted.setup.tau_meas) == 0
    assert not fitted.table["parameter"].str.endswith(".tau_meas").any()


@pytest.mark.parametrize(
    ("detector", "more", "is_idle"),
    [({"tau_meas": 1}, {}, True), ({"dephasing": 1}, {}, False), ({}, {"rabi": [0, 1, 0]}, False)],
)
def test_an_eta_that_changes_nothing_is_pointed_out(detector, more, is_idle):
    setup = {"detectors": [{"axis": "z"} | detector], "t1": 10, "excited_population": 0.5} | more
    study = {"kind": "windows", "window": "exponential", "tau": 2, "eta": [0.1, 0.9]}
    tables = run_study(study | {"setup": setup})
    table = tables["fidelity.parquet"]
    assert (np.ptp(table["fidelity"]) < 4.5 * np.hypot(*table["stderr"])) == is_idle
    assert ("dephasing" in tables["summary.csv"]["answer"][0]) == is_idle


def test_the_time_unit_reaches_the_answers():
    study = {"kind": "binned", "delta_t": 0.5, "sweep": {"t1": 20, "rabi.y": 1}, "time_unit": "µs"}
    answer = run_study(study)["summary.csv"]["answer"][0]
    assert "t1 = 20 µs, rabi.y = 1 /µs" in answer
    assert "delta_t = 0.5 µs" in answer
