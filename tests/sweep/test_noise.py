"""Studies of a qubit under noise: against closed forms, and against plain simulated shots."""

import numpy as np
import pytest

import blochtrack as bt
from blochtrack.qubit import kernels
from blochtrack.qubit.estimators import Signal, build
from blochtrack.qubit.theory.mean import mean_state
from blochtrack.sweep.sampling.latency import lead_weights
from blochtrack.sweep.sampling.points import WindowPoint, measure
from blochtrack.sweep.sampling.task import Task
from tests.common.helpers import run_study

DRIVEN = {"detectors": [{"axis": "z", "tau_meas": 0.6, "eta": 0.6}], "rabi": [0, 3, 0]}
PAPER = {"detectors": [{"axis": axis, "tau_meas": 1, "eta": 0.5} for axis in "xyz"]}
NOISES = {
    "gaussian": {"noise": {"rabi.y": {"size": 1.0, "time": 3}}},
    "line": {"noise": {"rabi.y": {"kind": "line", "size": 2.0, "frequency": 0.11}}},
    "telegraph": {"noise": {"rate_down": {"kind": "telegraph", "size": 1.5, "time": 2}}},
    "leakage": {"leakage": {"rate": 0.3, "time": 2, "signal": 1.5}},
}


def fidelities(**study):
    return run_study({"target_stderr": 3e-3} | study)["fidelity.parquet"]


def setup_of(described):
    detectors = [bt.Detector(**detector) for detector in described["detectors"]]
    return bt.Setup(**described | {"detectors": detectors})


@pytest.mark.parametrize("kind", NOISES)
def test_the_blind_guess_is_the_mean_of_simulated_shots(kind):
    setup = setup_of(DRIVEN | NOISES[kind] | {"rabi": [0, 1, 0], "t1": 1})
    late = bt.simulate(setup, 25, 0.02, shots=1024, seed=1, save_every=50).states[:, 10:].mean(1)
    error = late.std(axis=0) / np.sqrt(len(late)) + 1e-4
    assert (np.abs(late.mean(axis=0) - mean_state(setup, (0, 0, 0))) < 4 * error).all()
    quiet = mean_state(setup.without_noise(), (0, 0, 0))
    assert (np.abs(late.mean(axis=0) - quiet) > 5 * error).any()


def test_a_window_under_a_slow_detuning_has_the_mean_of_the_exact_fidelities():
    """The value holds for a whole trajectory, and the control variates take out its spread."""
    noise = {"rabi.z": {"kind": "telegraph", "size": 2.0, "share": 0.3}}
    table = fidelities(
        kind="windows",
        setup=PAPER | {"noise": noise},
        window="exponential",
        tau=0.5,
        latency=[0, 0.37],
    )
    assert table["fidelity_exact"].isna().all()
    for row in table.itertuples():
        still, turning = (
            bt.window_fidelity(
                "exponential", 0.5, setup=setup_of(PAPER | {"rabi": [0, 0, z]}), latency=row.latency
            )
            for z in (0, 2)
        )
        assert abs(row.fidelity - (0.7 * still + 0.3 * turning)) < 4 * row.stderr
        spread = abs(still - turning) * np.sqrt(0.3 * 0.7 / row.trajectories)
        assert row.stderr < spread / 2


def test_the_errors_cover_the_scatter_under_a_slow_gaussian_noise():
    """Its fourth moment, which no control variate takes, is a large part of what is left."""
    setup = setup_of(DRIVEN | {"noise": {"rabi.y": {"size": 1.5}}})
    tasks = (Task(setup, seed=seed, target_stderr=0.01, dt=0.05) for seed in range(40))
    parts = [measure(task, [WindowPoint("exponential", 0.5)]) for task in tasks]
    stated = [part["fidelity_squares"] / part["trajectories"] ** 2 for part in parts]
    scatter = np.std([part["fidelity"] for part in parts], ddof=1)
    assert scatter / np.sqrt(np.mean(stated)) == pytest.approx(1, abs=3 / np.sqrt(2 * 40))


def test_a_rare_slow_state_of_the_noise_is_met():
    noise = {"rabi.z": {"kind": "telegraph", "size": 3.0, "share": 0.01}}
    study = {"kind": "windows", "window": "exponential", "tau": 0.5, "target_stderr": 0.02}
    [row] = fidelities(**study, setup=DRIVEN | {"noise": noise}).itertuples()
    assert row.trajectories * 0.01 >= 20


@pytest.mark.parametrize("latency", [0.003, 0.04, 0.137])
def test_the_leads_interpolate_a_parabola(latency):
    leads = lead_weights(latency, 0.01)
    for power in range(3):
        total = sum(weight * (0.01 * lead) ** power for lead, weight in leads.items())
        assert total == pytest.approx(latency**power)


@pytest.mark.parametrize("kind", NOISES)
def test_the_filter_that_knows_the_noise_is_best_also_after_a_latency(kind):
    table = fidelities(
        kind="binned",
        setup=DRIVEN | NOISES[kind],
        algorithm=["bayes", "optimal"],
        delta_t=0.1,
        latency=[0, 0.6],
    ).set_index(["algorithm", "latency"])
    gain = table.loc["bayes", "fidelity"] - table.loc["optimal", "fidelity"]
    assert (gain > 0.004).all()
    setup = setup_of(DRIVEN | NOISES[kind])
    run = bt.simulate(setup, 300, 0.0125, shots=128, seed=2, save_every=8)
    late = slice(1500, None)  # a line's phase takes that long to learn
    estimates = bt.track(setup, run.record, dt=0.1, check=False).states[:, late]
    estimates = estimates / np.linalg.norm(estimates, axis=2, keepdims=True)
    overlaps = np.einsum("stx,stx->st", estimates, run.states[:, late]).mean(axis=1)
    row = table.loc["bayes", 0]
    error = np.hypot(row["stderr"], overlaps.std() / np.sqrt(len(overlaps)))
    assert abs(row["fidelity"] - overlaps.mean()) < 4 * error


@pytest.mark.parametrize("kind", NOISES)
def test_a_forecast_is_the_filter_on_a_record_that_tells_nothing(kind):
    setup = setup_of(DRIVEN | NOISES[kind])
    run = bt.simulate(setup, 7.3, 0.01, shots=kernels.WIDTH, seed=3)
    record = kernels.empty(730, 1, kernels.WIDTH)
    record[:] = np.moveaxis(run.record, 0, -1)
    bayes = build("bayes", setup, 0.01)
    memory = bayes.start(np.zeros((3, kernels.WIDTH)))
    out = kernels.empty(730, 3, kernels.WIDTH)
    [forecast] = bayes.forecasting(memory, Signal(setup, 0.01, record, 0), out, [0.8])

    hidden = bayes.engine.hidden
    noise = {
        name: bt.Noise(**vars(term) | {"levels": None if term.share else count})
        for (name, term), count in zip(setup.terms, hidden.counts, strict=True)
    }
    deaf = bt.Setup(
        [bt.Detector("z", 0.6e12, 0.6e-12)], setup.rabi, noise=noise, leakage=setup.leakage
    )
    silence = Signal(deaf, 0.01, kernels.zeros(80, 1, kernels.WIDTH), 730)
    memory.setups[:] = [deaf]
    build("bayes", deaf, 0.01).at(7.3, 0.01).update(memory, silence, out[:80])
    assert np.abs(out[79] - forecast[-1]).max() < 2e-3


def test_a_statistic_gets_the_paths_and_meets_the_closed_form(tmp_path):
    (tmp_path / "ramsey.py").write_text(
        "def f(run):\n"
        "    return {'x': run.states[:, -1, 0], 'power': (run.noise['rabi.z'] ** 2).mean(axis=1)}\n"
    )
    setup = {"detectors": [], "initial": [1, 0, 0], "noise": {"rabi.z": {"size": 1, "time": 2}}}
    table = run_study(
        {
            "kind": "statistic",
            "setup": setup,
            "function": f"{tmp_path}/ramsey.py:f",
            "simulate": {"t_max": 1.5},
            "sweep": {"noise.rabi.z.size": [0.5, 1]},
            "target_stderr": 0.004,
        }
    )["statistic.parquet"]
    size = table["noise.rabi.z.size"]
    coherence = np.exp(-(size**2) * 2**2 * (1.5 / 2 - 1 + np.exp(-1.5 / 2)))
    exact = np.where(table["name"] == "x", coherence, size**2)
    assert (np.abs(table["mean"] - exact) < 4 * table["stderr"]).all()


def test_each_trajectory_of_a_purification_has_a_fresh_path():
    setup = {"detectors": [], "initial": [0, 0, 1], "leakage": {"rate": 0.5, "time": 1}}
    study = {"kind": "purification", "setup": setup, "t_max": 2, "t_points": 5}
    table = run_study(study | {"target_stderr": 0.004})["purity.parquet"]
    stays = 1 - 0.5 / 1.5 * (1 - np.exp(-1.5 * table["t"]))
    assert (np.abs(table["purity"] - stays) <= 4 * table["purity_stderr"] + 1e-12).all()


def test_a_qubit_that_leaks_for_good_has_no_stationary_fidelity():
    with pytest.raises(bt.InputError, match="never returns"):
        fidelities(kind="windows", tau=1, setup=DRIVEN | {"leakage": {"rate": 0.1}})
    with pytest.raises(bt.InputError, match="under noise"):
        bt.window_fidelity("exponential", 1, setup=setup_of(DRIVEN | NOISES["line"]))
