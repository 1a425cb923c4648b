"""A small record, and checks of how a file with it is read."""

import numpy as np
import pandas as pd
import pytest

import blochtrack as bt

ONE = bt.Setup([bt.Detector("z")])
U, OTHER = np.random.default_rng(3).normal(0, 4, (2, 6, 30)).round(4)
T = np.arange(30) / 8
LONG = pd.DataFrame({"shot": np.repeat(range(6), 30), "t": np.tile(T, 6), "uz": U.ravel()})


def reads(path, expected=U, width=0.125, **options):
    record = bt.read_record(path, ONE, **options)
    assert record.dt == pytest.approx(width, rel=1e-9)
    np.testing.assert_allclose(record.values[:, :, 0], np.atleast_2d(expected), atol=1e-9)
    return record


def refused(path, words, **options):
    with pytest.raises(bt.InputError, match=words):
        bt.read_record(path, ONE, **options)


def saved(path, *groups):
    path.write_text("".join(f"{line}\n" for group in groups for line in group))
    return path
