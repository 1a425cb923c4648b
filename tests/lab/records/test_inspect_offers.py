"""The commands that `inspect` offers for a file."""

import shlex

import numpy as np
import pandas as pd
import pytest

import blochtrack as bt
from tests.common.helpers import blochtrack
from tests.common.sample_record import OTHER, T, U
from tests.common.writers import npz


def offered(tmp_path, monkeypatch, name, **columns):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(columns).to_csv(name)
    lines = blochtrack("inspect", "--", name).splitlines()
    assert "Tracked" in blochtrack(*shlex.split(lines[-1])[1:])
    return {line.strip() for line in lines if "blochtrack track" in line}


def test_inspect_offers_no_index_constant_or_stamps(tmp_path, monkeypatch):
    stamps = 1.7e9 + np.abs(OTHER[0]).cumsum()
    [command] = offered(tmp_path, monkeypatch, "-a.csv", flag=0 * T, taken=stamps, volts=U[0])
    assert command.startswith("blochtrack track ./-a.csv --channels volts --dt 1 ")


def test_inspect_gives_each_detector_its_axis(tmp_path, monkeypatch):
    [command] = offered(tmp_path, monkeypatch, "r.csv", t=T, ux=U[0])
    assert "[{axis: x}]" in command
    [command] = offered(tmp_path, monkeypatch, "r.csv", t=T, uz=U[0], ux=OTHER[0])
    assert "--channels uz,ux --setup '{detectors: [{axis: z}, {axis: x}]}'" in command


def test_inspect_keeps_pairs_together(tmp_path, monkeypatch):
    commands = offered(tmp_path, monkeypatch, "r.csv", t=T, I_g=U[0], Q_g=U[1], I_e=U[2], Q_e=U[3])
    assert {command.split()[4] for command in commands} == {"I_g+Q_g", "I_e+Q_e"}


def test_inspect_offers_nothing_without_a_signal(path):
    npz(path, stamps=T, empty=0 * U)
    with pytest.raises(bt.InputError, match=r"none of .* could be the signal"):
        blochtrack("inspect", str(path))
