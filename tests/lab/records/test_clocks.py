"""The sample width, from a column, an index or the metadata."""

import numpy as np
import pandas as pd
import pytest

from tests.common.sample_record import T, U, reads, refused, saved
from tests.common.writers import hdf5, npz


def test_a_clock_in_the_header(path):
    saved(path, ["CH1(V),t0 = -2.5e-07s, tInc = 1.25e-07s,"], (f"{u:e},," for u in U[0]))
    assert reads(path, U[0], channels="CH1", time_scale=1e6).starts == pytest.approx([-0.25])


def test_time_no_ignores_every_clock(path):
    uneven, options = T**2, {"time": "no", "dt": 0.125}
    pd.DataFrame({"No": range(30), "t": uneven, "uz": U[0]}).to_csv(path, index=False)
    reads(path, U[0], **options)
    pd.DataFrame(U.T, index=pd.Index(uneven, name="t")).to_csv(path)
    reads(path, axes="time,shot", **options)
    np.savetxt(path, np.c_[3 * T, U[0]])
    reads(path, U[0], **options)
    npz(path, uz=U[0], t=uneven, dt=9)
    reads(path, U[0], **options)
    npz(path, data=np.c_[3 * T, U[0]])
    refused(path, "looks like a clock", **options)
    reads(U[:, :, None], **options)


def test_an_unused_clock(path):
    table = pd.DataFrame({"us": T, "marker": np.arange(30) // 5 % 2, "uz": U[0]})
    table.to_csv(path, index=False)
    reads(path, U[0], dt=0.125)
    table.drop([7, 8]).to_csv(path, index=False)
    refused(path, "'us' looks like a clock", dt=0.125)
    reads(path, np.delete(U[0], [7, 8]), dt=0.125, time="no")
    npz(path, uz=U, clock=np.append(T[:-1], 9))
    refused(path, "'clock' looks like a clock", dt=0.125)


def test_widths_in_metadata(path):
    assert (
        reads(hdf5(path, uz=U, dt=0.125), U[:, 4::2], 0.25, channels="uz[:,4::2]").starts[0] == 0.5
    )
    reads(hdf5(path, **{"b/uz": U, "b/dt": 0.125, "a/t": 3 * T}))
    for line in (
        "dt (ms): 125",
        "dt = 125 ms",
        "Sample rate: 8 Hz",
        "fs,0.008,kHz",
        "a = 1; dt = 125 ms",
    ):
        reads(saved(path, [f"# {line}", "uz"], U[0]), U[0])
        assert reads(path, U[0], 7, dt=7).notes
    reads(saved(path, ["Sample rate: 50,000 Hz", "uz"], U[0]), U[0], 2e-5)
    reads(saved(path, ["# segments: 2", "# increment: 0", "uz"], U[0]), U[0], dt=0.125)


@pytest.mark.parametrize("write", ["to_parquet", "to_feather"])
def test_a_range_index_as_the_time(path, write):
    getattr(pd.DataFrame({"uz": U[0]}, pd.RangeIndex(8, 128, 4, name="t")), write)(path)
    assert reads(path, U[0], width=4).starts == [8]
    reads(path, U[0], time="t", time_scale=1 / 32)
    reads(path, U[0], dt=0.125)
