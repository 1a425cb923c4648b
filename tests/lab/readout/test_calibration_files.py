"""A readout of whole calibration files: their layouts, and a result for each label."""

import shlex
from itertools import permutations, product

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml
from matplotlib.image import imread
from scipy.stats import norm

import blochtrack as bt
from tests.common.calibrations import noise
from tests.common.helpers import blochtrack, run_study

pytestmark = pytest.mark.filterwarnings("ignore::blochtrack.FitWarning")
AMPLITUDES = np.array([0.5, 0.75, 1.0])
DISTANCES = np.outer([4, 0, 3], AMPLITUDES)  # the second qubit is dead


def rng():
    return np.random.default_rng(3)


def calibration(layout, folder):
    points = noise(rng(), 2, 3, 3, 800) + np.multiply.outer([0, 1j], DISTANCES)[..., None]
    labels, dims = {"qubit": ["a", "b", "c"], "amp": AMPLITUDES}, ("qubit", "amp", "n_runs")
    parts = {"I": points.real, "Q": points.imag}
    apart = {name + state: part[n] for name, part in parts.items() for n, state in enumerate("ge")}
    together = xr.Dataset(
        {k: (("state", *dims), x) for k, x in parts.items()}, labels | {"state": [0, 1]}
    )
    path = folder / f"run.{layout}"
    if layout == "nc":
        xr.Dataset({name: (dims, part) for name, part in apart.items()}, labels).to_netcdf(path)
    elif layout == "h5":
        together.to_netcdf(path, engine="h5netcdf")
    elif layout.endswith("hdf5"):
        is_apart = layout.startswith("apart")
        states = np.broadcast_to([[0], [1]], (3, 2, 800))
        with h5py.File(path, "w") as file:
            file["amp"] = AMPLITUDES
            for n, name in enumerate(["q0", "q1", "q2"]):
                own = {key: part[:, n].swapaxes(0, 1).reshape(3, -1) for key, part in parts.items()}
                own = (
                    {key: x[n] for key, x in apart.items()}
                    if is_apart
                    else own | {"state": states.reshape(3, -1)}
                )
                file.update({f"data/{name}/{key}": part for key, part in own.items()})
    else:
        header, *rows = together.to_dataframe().reset_index().to_csv().splitlines()
        path.write_text("\n".join([header, "unit,,,,,volt,volt", *rows]))
    return path


@pytest.mark.parametrize("layout", ["nc", "h5", "csv"])
def test_the_command_that_inspect_offers_reads_out_each_label(layout, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shown = blochtrack("inspect", calibration(layout, tmp_path).name)
    assert layout == "csv" or "qubit: 3, amp: 3, n_runs: 800" in shown
    words = shlex.split(shown.splitlines()[-1])[1:]
    report = blochtrack(*words, "--plot", "p.png", "--table", "t.csv", "--weights", "w.csv")
    assert "Best: qubit = a, amp = 1.0" in report
    results = pd.DataFrame(yaml.safe_load((tmp_path / "readout.yaml").read_text())["results"])
    assert list(results["qubit"]) == list("aaabbbccc")
    assert list(results["status"] == "misfit") == list(DISTANCES.ravel() == 0)
    assert (abs(results["error"] - norm.sf(DISTANCES.ravel() / 2)) < 4 * results["stderr"]).all()
    assert list(pd.read_csv("w.csv"))[:2] == list(pd.read_csv("t.csv"))[:2] == ["qubit", "amp"]
    assert imread("p.png").std() > 0.05


@pytest.mark.parametrize("axis", [0, 1])
def test_a_bare_sweep_is_no_set_of_traces(axis):
    g, e = (np.moveaxis(noise(rng(), 12, 500) + x, 0, axis) for x in (0, 2))
    arrays, channels = (
        {"g": g, "e": e[::-1], "powers": np.arange(-30, -18)},
        {"ground": "g", "excited": "e"},
    )
    pooled = bt.readout(arrays, **channels)
    assert pooled.status == "misfit"
    assert "by powers" in pooled.findings[0].message
    each = bt.readout(arrays, by="powers", **channels).summary
    assert list(each["powers"]) == list(range(-30, -18))
    assert each["error"].mean() == pytest.approx(norm.sf(1), abs=0.015)


@pytest.mark.parametrize("fault", [0, np.nan])
def test_a_channel_without_a_signal_does_not_stop_the_others(fault):
    g, e = noise(rng(), 2, 2, 300) + np.array([0, 4])[:, None, None]
    g[0] = e[0] = fault
    found = bt.readout({"g": g, "e": e}, ground="g", excited="e", axes="qubit,shot", by="qubit")
    assert list(found.summary["status"]) == ["misfit", "ok"]
    assert repr(found).splitlines()[-1].startswith("Best: qubit = 1")


def test_the_studies_give_a_row_for_each_label(tmp_path):
    study = {"kind": "readout", "record": str(calibration("nc", tmp_path)), "by": ["qubit", "amp"]}
    tables = run_study(study | {"ground": "Ig+Qg", "excited": "Ie+Qe"})
    assert (
        "best of 9 results is run.nc (qubit = a, amp = 1.0)" in tables["summary.csv"]["answer"][0]
    )
    assert list(tables["weights.parquet"]["amp"]) == 3 * list(AMPLITUDES)
    setups = [bt.Setup([bt.Detector("z", tau)], t1=50, excited_population=0.3) for tau in (1, 2)]
    records = [
        bt.simulate(setup, 20_000, 0.5, seed=1, save_every=2).record[0, :, 0] for setup in setups
    ]
    np.savez(tmp_path / "two.npz", uz=records, qubit=["q1", "q2"], dt=1)
    study = {"kind": "fit", "record": str(tmp_path / "two.npz"), "by": "qubit"}
    result = bt.run_study(**study, setup={"detectors": [{"axis": "z"}]})
    found = result.table.query("parameter == 'detectors.uz.tau_meas'").set_index("qubit")["value"]
    assert dict(found) == pytest.approx({"q1": 1, "q2": 2}, rel=0.1)
    assert "drifts" not in result.summary["answer"][0]
    assert [x.get_text() for x in result.plot().axes[0].get_xticklabels()] == ["q1", "q2"]


def offered(path):
    """Run the command that inspect ends in, and give its results."""
    blochtrack(*shlex.split(blochtrack("inspect", path.name).splitlines()[-1])[1:])
    return pd.DataFrame(yaml.safe_load((path.parent / "readout.yaml").read_text())["results"])


def assert_true_errors(results):
    assert (abs(results["error"] - norm.sf(DISTANCES.ravel() / 2)) < 4 * results["stderr"]).all()


@pytest.mark.parametrize("layout", ["hdf5", "apart.hdf5"])
def test_a_group_for_each_qubit(layout, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results = offered(path := calibration(layout, tmp_path))
    assert list(results["group"]) == list(np.repeat(["q0", "q1", "q2"], 3))
    assert_true_errors(results)
    with pytest.raises(bt.InputError, match="q0, q1, q2 go by the name group"):
        bt.readout(path, ground="Ig+Qg", excited="Ie+Qe", by="qubit")
    with pytest.raises(bt.InputError, match="The groups are q0, q1, q2"):
        bt.readout(path, ground="Ig+Qg", excited="Ie+Qe", select="group=q3")


def other_layout(layout, folder):
    points = noise(rng(), 2, 3, 3, 800) + np.multiply.outer([0, 1j], DISTANCES)[..., None]
    labels = {"state": [0, 1], "qubit": ["a", "b", "c"], "amp": AMPLITUDES, "shot": range(800)}
    named = xr.Dataset({"I": (list(labels), points.real), "Q": (list(labels), points.imag)}, labels)
    path = folder / layout
    if layout == "shots.csv":  # their numbers start anew for each state
        named.to_dataframe().to_csv(path)
    elif layout == "traces.parquet":
        clean = np.multiply.outer([0, 1j], DISTANCES)[..., None, None] / 2
        traces, dims = clean + noise(rng(), 2, 3, 3, 800, 4), [*labels, "time"]
        parts = {"I": (dims, traces.real), "Q": (dims, traces.imag)}
        xr.Dataset(parts, labels).to_dataframe().reset_index().to_parquet(path)
    elif layout == "suffixes.nc":
        parts = {
            f"{key}_{state}_q{n}": named[key].isel(state=s, qubit=n, drop=True)
            for key, (s, state), n in product("IQ", enumerate("ge"), range(3))
        }
        xr.Dataset(parts).to_netcdf(path)
    elif layout == "columns.npz":
        table = named.to_dataframe().reset_index()
        columns = ["I", "Q", "amp", "state"]
        np.savez(path, **{q: own[columns].to_records(False) for q, own in table.groupby("qubit")})
    elif layout == "quantify.hdf5":
        table = named.assign_coords(qubit=[0, 1, 2]).to_dataframe().reset_index()
        names = {"y0": "I", "y1": "Q", "x0": "state", "x1": "qubit", "x2": "amp"}
        parts = {key: ("dim_0", table[name], {"name": name}) for key, name in names.items()}
        xr.Dataset(parts).to_netcdf(path, engine="h5netcdf")
    elif layout == "quadratures.nc":
        named.to_dataarray("part").to_dataset(name="signal").to_netcdf(path)
    else:
        flat = points.reshape(2, 9, 800).transpose(2, 1, 0)
        data = np.stack([flat.real, flat.imag], axis=-1) if "real" in layout else flat
        np.savez(path, data=data, amplitudes=np.arange(9) / 10)
    return path


@pytest.mark.parametrize(
    "layout",
    [
        "shots.csv",
        "traces.parquet",
        "suffixes.nc",
        "quadratures.nc",
        "bare.npz",
        "real.npz",
        "columns.npz",
        "quantify.hdf5",
    ],
)
def test_inspect_offers_the_readout_of_other_layouts(layout, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert_true_errors(offered(other_layout(layout, tmp_path)))


def test_a_table_whose_sweeps_are_not_selected_is_a_misfit(tmp_path):
    best = bt.readout(other_layout("shots.csv", tmp_path), channels="I+Q", prepared="state")
    assert best.status == "misfit"
    assert "Give by qubit,amp" in best.findings[0].message


def test_a_swept_column_outside_a_table_is_a_misfit_too(tmp_path):
    path = other_layout("columns.npz", tmp_path)
    best = bt.readout(path, channels="I+Q", prepared="state", select="group=a")
    assert best.status == "misfit"
    assert "Give by a/amp " in best.findings[0].message
    each = bt.readout(path, channels="I+Q", prepared="state", select="group=a", by="a/amp")
    assert each.status == "ok"


def test_times_that_are_read_as_shots_get_a_note(tmp_path):
    path, keywords = other_layout("traces.parquet", tmp_path), {"select": "qubit=a,amp=1"}
    best = bt.readout(path, channels="I+Q", prepared="state", axes="shot", **keywords)
    assert "'time' is ignored" in " ".join(best.notes)


def test_a_column_of_samples_or_timestamps_is_no_amplitude():
    table = pd.DataFrame({"I": noise(rng(), 2000).real, "state": np.arange(2000) % 2})
    table = table.assign(I=table["I"] + 3 * table["state"], timestamp=np.arange(2000) // 500)
    assert bt.readout(table, channels="I", prepared="state").status == "ok"


def test_a_label_is_shown_in_full_and_selected_by_fewer_digits():
    amplitudes = 10 ** np.array([-0.5, 0.1, 0.8])
    points = noise(rng(), 3, 2, 500) + np.outer(amplitudes, [0, 2])[:, :, None]
    arrays = {"data": points, "amp": amplitudes}
    keywords = {"channels": "data", "axes": "amp,state,shot", "prepared": "state"}
    each = bt.readout(arrays, by="amp", **keywords)
    assert "\n0.316227766016838 " in repr(each)
    assert bt.readout(arrays, select="amp=0.3162278", **keywords).error == each.results[0].error


@pytest.mark.parametrize("dims", list(permutations(["n_runs", "amp", "state"])), ids="-".join)
def test_a_sweep_that_is_not_selected_is_a_misfit_in_any_order_of_the_axes(dims):
    points = noise(rng(), 400, 3, 2) + np.outer(AMPLITUDES, [0, 4])
    named = xr.Dataset(
        {"z": (["n_runs", "amp", "state"], points)}, {"amp": AMPLITUDES, "state": [0, 1]}
    )
    best = bt.readout(named.transpose(*dims), channels="z", prepared="state")
    assert "Give by amp " in best.findings[0].message


def test_the_single_shots_of_a_labber_log(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    points, name = noise(rng(), 900, 2) + np.array([0, 3]), "Traces/Demod - Single-shot, QB1"
    with h5py.File(tmp_path / "log.hdf5", "w") as file:
        file[name] = np.stack([points.real, points.imag], axis=1)
        file.update({f"{name}_N": [900], f"{name}_t0dt": [[0, 1.0]], "Data/Data": [[[0]], [[1.0]]]})
    path, true = tmp_path / "log.hdf5", bt.readout(ground=points[:, 0], excited=points[:, 1]).error
    assert (
        bt.readout(path, ground=f"{name}[:,:,0]", excited=f"{name}[:,:,1]", axes="shot,iq").error
        == true
    )
    best = bt.readout(path, channels=name, axes="shot,iq,state", prepared="state")
    assert best.error == pytest.approx(true, abs=best.stderr)
    assert "--axes shot,iq,state" in blochtrack("inspect", str(path)).splitlines()[-1]


def test_a_magnitude_and_a_phase_are_no_i_and_q():
    points = noise(rng(), 100)
    named = xr.Dataset({"y0": ("n", abs(points)), "y1": ("n", np.angle(points), {"units": "rad"})})
    with pytest.raises(bt.InputError, match="'y1' has the unit rad"):
        bt.readout(named, channels="y0+y1", prepared=np.arange(100) % 2)


def test_a_measured_amplitude_in_whole_counts_is_no_sweep():
    g, e = np.round(3 * noise(rng(), 2, 5000).real + [[0], [9]])
    table = pd.DataFrame({"amplitude_g": g, "amplitude_e": e})
    assert bt.readout(table, ground="amplitude_g", excited="amplitude_e").status == "ok"


@pytest.mark.parametrize("axes", ["shot,iq", "iq,shot"])
def test_bare_pairs_of_i_and_q_are_not_read_as_twice_the_shots(axes):
    ground, excited = noise(rng(), 2, 1000) + np.array([[2j], [3 + 2j]])
    pairs = {
        key: np.stack([own.real, own.imag], axes.split(",").index("iq"))
        for key, own in {"ground": ground, "excited": excited}.items()
    }
    with pytest.raises(bt.InputError, match="axes"):
        bt.readout(**pairs)
    assert bt.readout(**pairs, axes=axes).error == bt.readout(ground=ground, excited=excited).error
