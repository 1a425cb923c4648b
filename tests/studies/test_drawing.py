import numpy as np
import pandas as pd
import pytest

from blochtrack.studies.binned.figures import curves
from blochtrack.studies.jobs.code_hash import imported


def figure(etas, widths):
    rows = pd.MultiIndex.from_product([etas, widths], names=["eta", "delta_t"]).to_frame(
        index=False
    )
    top = np.sqrt(rows["eta"])
    table = rows.assign(algorithm="optimal", fidelity=top * np.exp(-rows["delta_t"]), stderr=1e-4)
    table = table.assign(length=top, length_exact=top, samples=1)
    table.attrs["study"] = {"eta": etas, "setup": {"detectors": [{"axis": "z"}]}}
    return curves(table)


@pytest.mark.parametrize(("setups", "panels"), [(24, 24), (60, 48)])
def test_every_setup_is_drawn_or_said_to_be_left_out(setups, panels):
    drawn = figure(np.linspace(0.1, 1, setups), [0.1, 0.2])
    assert len(drawn.axes) == panels
    assert ("12 of the 60 panels are left out" in drawn.get_suptitle()) == (setups > panels)


def test_axes_follow_the_data():
    low, high = figure([0.001, 1], np.geomspace(0.05, 2, 7)).axes
    assert low.get_ylim()[1] < 0.04 < 1 < high.get_ylim()[1]
    assert low.get_xscale() == "log"
    assert figure([1], np.linspace(0.05, 2, 7)).axes[0].get_xscale() == "linear"


def test_a_steps_code_is_what_it_imports():
    code = imported("blochtrack.studies.binned.run")
    assert {"blochtrack.kernels.simd", "blochtrack.theory.binned"} <= code
    assert not {"blochtrack.studies.reporting.drawing", "blochtrack.records.record"} & code
