"""The unit of time on the axes of the plots of one record."""

import matplotlib as mpl
import numpy as np
import pytest

import blochtrack as bt
from blochtrack.support import style


@pytest.fixture
def labels(monkeypatch):
    """The labels of the horizontal axes of all that is drawn."""
    drawn = set()

    def save(figure, *_):
        drawn.update(ax.get_xlabel() for ax in figure.findobj(mpl.axes.Axes))

    monkeypatch.setattr(style, "save", save)
    return drawn


def test_a_setups_unit_reaches_the_plots_through_a_fitted_file(tmp_path, labels):
    record = bt.simulate(bt.Setup([bt.Detector("z", 0.2)], t1=5), 10, 0.05, shots=40, seed=1).record
    guess = "{time_unit: µs, detectors: [{axis: z, tau_meas: 0.2}], t1: 5}"
    fitted = bt.fit(guess, record, dt=0.05, free="t1", calibrate=False)
    fitted.plot("fit.png")
    assert {"time in a shot or segment (µs)", "frequency (cycles/µs)"} <= labels
    fitted.save(tmp_path / "fitted.yaml")
    bt.track(tmp_path / "fitted.yaml", record, check=False).plot("shot.png")
    assert "t (µs)" in labels


def test_a_readout_names_the_unit_that_it_is_given(labels):
    ground, excited = np.random.default_rng(1).normal([[[-1]], [[1]]], 3, (2, 300, 12))
    bt.readout(ground=ground, excited=excited, dt=20, time_unit="ns").plot("readout.png")
    assert {"t (ns)", "duration (ns)"} <= labels


def test_a_sweep_takes_the_unit_of_its_setup_file():
    setup = "{time_unit: µs, detectors: [{axis: z}], rabi: [0, 2, 0]}"
    study = {"kind": "binned", "algorithm": "bayes_vector", "delta_t": 0.1, "target_stderr": 0.01}
    assert "0.1 µs" in bt.run_study(setup=setup, **study).summary["answer"][0]
