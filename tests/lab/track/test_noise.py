"""Tracking a qubit under noise and leakage."""

import numpy as np
import pandas as pd
import pytest

import blochtrack as bt
from blochtrack.lab.records import record as records

Z = [bt.Detector("z", 0.5, 0.7)]
RABI = 0, 3, 0
NOISY = {
    "rabi.y": bt.Setup(Z, RABI, noise={"rabi.y": bt.Noise(1, 10)}),
    "rabi.z": bt.Setup(Z, (0, 3, 1), noise={"rabi.z": bt.Noise(2, 5, "telegraph")}),
    "offset": bt.Setup(Z, RABI, noise={"offset": bt.Noise(0.8, kind="line", frequency=0.7)}),
    "rate_up": bt.Setup(Z, t1=2, noise={"rate_up": bt.Noise(1, 20, "telegraph", share=0.3)}),
    "leakage": bt.Setup(Z, RABI, leakage=bt.Leakage(0.2, 3, 2)),
}
BOTH = bt.Setup(Z, RABI, noise=NOISY["offset"].noise, leakage=NOISY["leakage"].leakage)


def fidelities(states, true):
    """The claimed and the reached one, of the estimate's direction."""
    length = np.linalg.norm(states[:, 1:], axis=2)
    overlap = np.sum(states * true, axis=2)[:, 1:] / length
    return (1 + length.mean()) / 2, (1 + overlap.mean()) / 2


@pytest.mark.parametrize("name", NOISY)
def test_the_filter_reaches_what_it_claims_and_finds_the_noise(name):
    run = bt.simulate(NOISY[name], 15, 0.005, shots=256, seed=1, save_every=4)
    result = bt.track(NOISY[name], run.record, 0.02, smooth=True, check=False)
    claimed, reached = fidelities(result.states, run.states)
    assert claimed == pytest.approx(reached, abs=0.01)

    true = run.noise[name]
    filtered, smoothed = (np.mean((x[name] - true) ** 2) for x in (result.noise, result.past_noise))
    assert smoothed < filtered < 0.95 * true.var()
    for estimate in result.noise[name], result.past_noise[name]:  # its error is orthogonal to it
        products = np.mean((true - estimate) * (estimate - true.mean()), axis=1)
        assert abs(products.mean()) < 4 * products.std() / 16


def test_the_noise_is_the_same_in_memory_in_pieces_and_streamed(tmp_path, monkeypatch):
    record = bt.simulate(BOTH, 4, 0.02, shots=3, seed=2).record
    options = {"dt": 0.02, "check": False}
    whole = bt.track(BOTH, record, smooth=True, plot=tmp_path / "shot.png", **options)
    table = whole.to_pandas()
    assert list(table)[8:] == ["noise.offset", "leakage", "noise.offset_past", "leakage_past"]

    first = bt.track(BOTH, record[:, :77], **options)
    second = bt.track(BOTH, record[:, 77:], initial=first, **options)
    for name, path in whole.noise.items():
        np.testing.assert_allclose(second.noise[name], path[:, 77:], atol=1e-10)

    monkeypatch.setattr(records, "CHUNK_SAMPLES", 64)
    bt.track(BOTH, record, smooth=True, out=tmp_path / "states.parquet", **options)
    np.testing.assert_allclose(pd.read_parquet(tmp_path / "states.parquet"), table, atol=1e-9)


def test_another_method_ignores_the_noise_and_the_checks_do_not():
    setup = NOISY["offset"]
    record = bt.simulate(setup, 10, 0.02, shots=100, seed=3).record
    result = bt.track(setup, record, 0.02, method="bayes_vector")
    plain = bt.track(setup.without_noise(), record, 0.02, method="bayes_vector", check=False)
    np.testing.assert_array_equal(result.states, plain.states)
    assert (result.status, result.noise) == ("ok", {})
    assert any("no noise" in note for note in result.notes)


def test_a_piece_that_begins_with_leaked_qubits_is_no_misfit():
    setup = NOISY["leakage"]
    record = bt.simulate(setup, 8, 0.02, shots=300, seed=4).record
    first = bt.track(setup, record[:, :300], 0.02, check=False)
    assert bt.track(setup, record[:, 300:], 0.02, initial=first).status == "ok"
