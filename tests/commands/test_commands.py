import re
import shlex
import sys

import numpy as np
import pandas as pd
import pytest
import typer

import blochtrack as bt
from blochtrack.commands.app import app
from blochtrack.lab.records import record as records
from blochtrack.lab.records.options import OPTIONS, PURPOSES
from tests.common.helpers import blochtrack, command

SETUP = bt.Setup([bt.Detector("z", 0.6, 0.4, name="$a^$")], rabi=(0, 2.5, 0))
RUN = bt.simulate(SETUP, 2, 0.01, shots=5, seed=1, initial=(0, 0, 1))
FLAGS = "r.npz", "--setup", "s.yaml"


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("r.npz", record=RUN.record, dt=0.01, n=[200, 0, 31, 200, 100])
    (tmp_path / "s.yaml").write_text(
        "detectors: [{name: $a^$, axis: z, tau_meas: 0.6, eta: 4e-1}]\n"
        "rabi: [0, 2.5, 0]\ninitial: [0, 0, 1]\n"
    )


@pytest.mark.parametrize("chunk", [1, 7, 1000])
@pytest.mark.parametrize("out", ["o.parquet", "o.csv"])
def test_track_replays_in_chunks(monkeypatch, chunk, out):
    monkeypatch.setattr(records, "CHUNK_SAMPLES", chunk)
    output = blochtrack("track", *FLAGS, "--out", out)
    assert "5 shots, 1000 samples of dt = 0.01" in output
    assert "Warning" not in output
    table = pd.read_csv(out) if out.endswith("csv") else pd.read_parquet(out)
    assert list(table) == ["shot", "t", "x", "y", "z"]
    np.testing.assert_array_equal(table["shot"], np.repeat(range(5), 201))
    np.testing.assert_allclose(table["t"], np.tile(RUN.times, 5))
    np.testing.assert_allclose(table[["x", "y", "z"]], RUN.states.reshape(-1, 3), atol=1e-12)


def test_sparse_states_likelihoods_and_a_plot_of_unequal_shots(tmp_path):
    outputs = "--out", "o.csv", "--likelihood", "l.csv", "--plot", "p.png"
    blochtrack("track", *FLAGS, *outputs, "--lengths", "n", "--save-every", "20")
    short = bt.track(SETUP, RUN.record[2, :31], 0.01, initial=(0, 0, 1))
    states = pd.read_csv("o.csv").query("shot == 2")
    np.testing.assert_allclose(states[["x", "y", "z"]], short.states[0, [0, 20, 31]], atol=1e-12)
    likelihood = pd.read_csv("l.csv", index_col="shot")["log_likelihood"]
    assert list(likelihood.index) == [0, 2, 3, 4]
    assert likelihood[2] == pytest.approx(short.log_likelihood[0])
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_following_the_printed_advice_clears_the_warning():
    from scipy.signal import lfilter

    run = bt.simulate(bt.Setup.isotropic(0.5), 8, 0.004, shots=300, seed=1)
    np.save("c.npy", lfilter([0.3], [1, -0.7], run.record, axis=1))
    flags = "track", "c.npy", "--dt", "0.004", "--eta", "0.5", "--out", "o.parquet"
    advice = blochtrack(*flags, "--rebin", "2").split("To mend it, use ")[1].split(".")[0]
    assert "nothing unusual" in blochtrack(*flags, *advice.split())


def test_a_fault_is_one_line_and_loses_nothing(tmp_path):
    (tmp_path / "r.csv").write_text(before := "t,ux,uy,uz\n0,1,1,1\n1,1,nan,1\n")
    (tmp_path / "link.csv").symlink_to("r.csv")
    (tmp_path / "old.csv").write_text("old")
    for out, words in ("link.csv", "would overwrite r.csv"), ("old.csv", "row 3, column 'uy'"):
        output = command(
            sys.executable, "-m", "blochtrack", "track", "r.csv", "--out", out, ok=False
        )
        assert words in output
        assert len(output.strip().splitlines()) == 1
    assert (tmp_path / "r.csv").read_text() == before
    assert (tmp_path / "old.csv").read_text() == "old"
    assert not list(tmp_path.glob(".*"))


def test_init_keeps_a_users_files(tmp_path):
    blochtrack("init", "a b")
    (config := tmp_path / "a b/config/config.yaml").write_text("mine")
    (profile := tmp_path / "a b/profiles/slurm/config.yaml").unlink()
    assert "config/config.yaml" in blochtrack("init", "a b")
    assert config.read_text() == "mine"
    assert profile.exists()


@pytest.mark.parametrize(("dt", "advised"), [("0.3", True), ("5", False)])
def test_optimal_is_advised_only_where_it_works(dt, advised):
    np.save("r.npy", bt.simulate(SETUP, 20 * float(dt), float(dt), seed=1).record)
    flags = "track", "r.npy", "--setup", "s.yaml", "--dt", dt, "--out", "o.csv"
    assert ("optimal" in blochtrack(*flags)) == advised
    assert not advised or "with optimal" in blochtrack(*flags, "--method", "optimal")


@pytest.mark.parametrize(
    "layout", ["csv", "pair", "wide", "many axes", "interleaved", "labels", "three"]
)
def test_inspect_ends_in_a_command_that_works(layout):
    u, t = RUN.record[:, :, 0], RUN.times[:-1]
    tables = {
        "csv": {"Time": t, "CH1": u[0], "CH2": u[1]},
        "pair": {"us": t, "I": u[0], "Q": u[1]},
        "wide": dict(enumerate([*u, *u])),
        "labels": {"rep": np.repeat(range(5), 200), "volts": u.ravel()},
        "three": {"t": t, "ux": u[0], "uy": u[1], "uz": u[2]},
    }
    with open("my file", "wb") as file:  # noqa: PTH123
        if layout in tables:
            pd.DataFrame(tables[layout]).to_csv(file, index=False)
        else:
            np.savez(file, data=np.stack([u, u], -1 if layout == "interleaved" else 0), times=t)
    output = blochtrack("inspect", "my file")
    assert "correlation of neighbours" in output
    shots = {
        "wide": "10 shots",
        "many axes": "10 shots",
        "interleaved": "5 shots",
        "labels": "5 shots",
    }
    assert f"Tracked {shots.get(layout, '1 shot')}" in blochtrack(
        *shlex.split(output.splitlines()[-1])[1:]
    )


def test_a_setup_file_says_how_to_read_and_a_flag_overrides_it(tmp_path):
    np.save("r.npy", 3 * RUN.record)
    (setup := tmp_path / "s.yaml").write_text(setup.read_text() + "reading: {dt: 0.01, gain: 7}")
    flags = "track", "r.npy", "--setup", "s.yaml", "--out", "o.csv"
    blochtrack(*flags, "--gain", "3")
    np.testing.assert_allclose(pd.read_csv("o.csv")["z"], RUN.states[:, :, 2].ravel(), atol=1e-12)
    with pytest.raises(bt.InputError, match=r"^--time-scale must be"):
        blochtrack(*flags, "--time-scale", "0")
    setup.write_text(setup.read_text().replace("gain: 7", "time_scale: 0"))
    with pytest.raises(bt.InputError, match=r"s\.yaml: reading: time_scale must be"):
        blochtrack(*flags)


@pytest.mark.parametrize("name", ["inspect", "fit", "track", "readout"])
def test_the_help_has_each_flag_once_under_its_purpose(name):
    assert sorted(key for keys in PURPOSES.values() for key in keys) == sorted(OPTIONS)
    text = blochtrack(name, "--help")
    listed = re.findall(r"^  (--[\w-]+)", text, re.MULTILINE)
    declared = [p.opts[0] for p in typer.main.get_command(app).commands[name].params][1:]
    assert sorted(listed) == sorted([*declared, "--help"])
    assert listed[0] == {"inspect": "--channels", "readout": "--out"}.get(name, "--setup")
    assert all(f"\n{title}:\n" in text for title in PURPOSES)
