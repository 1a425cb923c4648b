"""The files of one command are replaced together, or not at all."""

import os

import numpy as np
import pytest

import blochtrack as bt
from tests.common.helpers import blochtrack

SETUP = "--setup", "{detectors: [{axis: z}]}"
COMMANDS = {
    "fit": [*SETUP, "--out", "one.yaml", "--table", "two.csv", "--plot", "three.png"],
    "track": [*SETUP, "--out", "one.csv", "--likelihood", "two.csv", "--plot", "three.png"],
    "readout": ["--out", "one.yaml", "--table", "two.csv", "--plot", "three.png"],
}


@pytest.mark.parametrize("name", COMMANDS)
@pytest.mark.parametrize("failing", [2, 3])
def test_a_later_output_that_fails_leaves_the_earlier_ones(tmp_path, monkeypatch, name, failing):
    monkeypatch.chdir(tmp_path)
    state = np.arange(200) % 2
    values = 2 * state[:, None] - 1 + np.random.default_rng(1).normal(0, 2, (200, 20))
    np.savez("run.npz", uz=values, state=state, dt=0.25)
    files = [tmp_path / word for word in COMMANDS[name][-5::2]]
    for file in files:
        file.write_text("earlier")
    arguments, calls = [name, "run.npz", "--prepared", "state", *COMMANDS[name]], []

    def fsync(_):
        calls.append(1)
        if len(calls) == failing:
            raise OSError(28, "full")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(bt.InputError, match=r"No space.*and run again\.$"):
            blochtrack(*arguments)
    assert [file.read_bytes() for file in files] == [b"earlier"] * 3
    assert len(list(tmp_path.iterdir())) == 4
    blochtrack(*arguments)
    assert b"earlier" not in [file.read_bytes() for file in files]
