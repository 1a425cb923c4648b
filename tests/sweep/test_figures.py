"""A study's figure: its labels and colours, and curves and maps along chosen axes."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import QuadMesh
from matplotlib.colors import to_rgb

import blochtrack as bt
from blochtrack.sweep.figures import labels
from blochtrack.sweep.result import StudyResult
from tests.common.helpers import ROOT, plan_of

ETAS, TAUS = [0.2, 1.0, 0.4, 0.7], [0.1, 0.2, 0.4, 0.8, 1.6]
WINDOWS = {"kind": "windows", "window": "exponential", "eta": ETAS, "tau": TAUS}


@cache
def windows():
    return bt.run_study(**WINDOWS, target_stderr=0.01)


@cache
def binned():
    def shifted(u, dt, a):
        return u + a

    keys = {"algorithm": shifted, "delta_t": TAUS, "parameters": {"a": ETAS}}
    return bt.run_study(kind="binned", target_stderr=0.05, **keys)


def meshes(figure):
    panels = [ax for ax in figure.axes if ax.get_label() != "<colorbar>"]
    return [mesh for ax in panels for mesh in ax.collections if isinstance(mesh, QuadMesh)]


def legend_of(figure):
    return {h.get_label(): h for legend in figure.legends for h in legend.legend_handles}


def with_table(result, table):
    table.attrs = result.table.attrs
    return StudyResult(dict.fromkeys(result.tables, table), result.summary)


def test_two_long_axes_give_a_map_of_the_table():
    expected = windows().table.pivot(index="eta", columns="tau", values="fidelity")
    [mesh] = meshes(windows().plot())
    np.testing.assert_array_equal(mesh.get_array(), expected)
    assert (mesh.axes.get_xlabel(), mesh.axes.get_ylabel()) == (
        "window length τ / τₘ",
        "efficiency η",
    )
    [turned] = meshes(windows().plot(x="eta", y="tau"))
    np.testing.assert_array_equal(turned.get_array(), expected.T)
    assert not meshes(windows().plot(name="curves"))
    assert not meshes(with_table(windows(), windows().table.query("eta < 1")).plot())


@pytest.mark.parametrize(
    ("changes", "figures"),
    [
        ({}, ["figure", "curves"]),
        ({"eta": ETAS[:3]}, ["figure"]),
        ({"eta": [*ETAS, 0.1], "tau": 1}, ["figure", "map"]),
    ],
)
def test_the_curves_are_written_beside_a_map(changes, figures):
    assert plan_of(WINDOWS | changes).study.figures() == figures


def test_x_alone_gives_curves_whose_colours_lighten_with_their_value():
    figure = windows().plot(x="tau")
    keys = legend_of(figure)
    assert list(keys) == ["η = 0.2", "η = 0.4", "η = 0.7", "η = 1"]
    brightness = [np.dot(to_rgb(key.get_color()), (0.2, 0.7, 0.1)) for key in keys.values()]
    assert np.all(np.diff(brightness) > 0)
    [line] = [
        bars.lines[0]
        for bars in figure.axes[0].containers
        if bars.lines[0].get_color() == keys["η = 0.4"].get_color()
    ]
    expected = windows().table.query("eta == 0.4")[["tau", "fidelity"]]
    np.testing.assert_array_equal(line.get_xydata(), expected)


@pytest.mark.parametrize("keys", [{}, {"name": "curves"}, {"x": "delta_t"}])
def test_refined_points_are_marks_that_add_no_curve_or_cell(keys):
    plain = binned()
    off_grid = {"delta_t": [0.3, 0.5], "parameters.a": [0.33, 0.35], "refined": True}
    table = pd.concat([plain.table, plain.table.iloc[:2].assign(**off_grid)], ignore_index=True)
    before, after = plain.plot(**keys), with_table(plain, table).plot(**keys)
    assert legend_of(after).keys() == legend_of(before).keys() | {"refined points"}
    assert [m.get_array().shape for m in meshes(after)] == [(4, 5)] * len(meshes(before))
    marker = legend_of(after)["refined points"].get_marker()
    [marks] = [line for ax in after.axes for line in ax.lines if line.get_marker() == marker]
    assert list(marks.get_xdata()) == [0.3, 0.5]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"x": "etta"}, "Did you mean 'eta'"),
        ({"x": "tau", "y": "latency"}, "y = 'latency' is no axis with several values"),
        ({"x": "tau", "y": "tau"}, "Leave y out"),
        ({"y": "tau"}, "needs x too"),
        ({"x": ["tau", "eta"]}, "is no axis"),
        ({"x": "tau", "name": "map"}, "either name or x"),
    ],
)
def test_axes_that_cannot_be_drawn_are_refused(keys, message):
    with pytest.raises(bt.InputError, match=message):
        windows().plot(**keys)


def test_an_infinite_value_is_drawn_on_curves_but_not_on_a_map():
    sweep = {"t1": [2, None]}
    result = bt.run_study(kind="purification", t_max=1, sweep=sweep, target_stderr=0.05)
    [ax] = result.plot(x="t1").axes
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["2", "∞"]
    assert ax.get_title() == "t = 1 τₘ"
    with pytest.raises(bt.InputError, match="a map needs finite numbers, and t1"):
        result.plot(x="t", y="t1")


def test_a_statistic_without_an_error_is_marked():
    def final(run):
        return {"z": run.states[:, -1, 2]}

    simulate = {"t_max": 0.2, "dt": 0.1, "shots": 20}
    result = bt.run_study(kind="statistic", function=final, eta=ETAS, simulate=simulate)
    assert "error not known" not in legend_of(result.plot())
    table = result.table.assign(stderr=result.table["stderr"].where(result.table["eta"] < 1))
    figure = with_table(result, table).plot()
    [square] = [line for line in figure.axes[0].lines if line.get_marker() == "s"]
    assert list(square.get_xdata()) == [1] and figure.axes[0].get_ylabel() == "⟨z⟩"


def test_a_scan_along_one_axis_is_the_profile_over_the_other():
    sweep = {"rabi.y": [0, 1, 2, 3]}
    simulate = {"t_max": 2, "dt": 0.02, "shots": 20}
    result = bt.run_study(kind="record", eta=ETAS, sweep=sweep, simulate=simulate)
    profile = result.tables["likelihood"].groupby("rabi.y")["log_likelihood"].max()
    [ax] = result.plot(x="rabi.y").axes
    np.testing.assert_allclose(ax.lines[0].get_xydata()[:, 1], profile - profile.max())
    assert len(meshes(result.plot())) == 1


@pytest.mark.parametrize(
    ("folder", "x"),
    [("version-1/results/windows", "tau"), ("release-1.1/results/tracker", "delta_t")],
)
def test_the_tables_of_a_release_are_drawn_along_an_axis(folder, x):
    assert bt.read_study(ROOT / "tests/stored" / folder).plot(x=x).axes[0].lines


@pytest.mark.parametrize(
    ("column", "detector", "unit", "text"),
    [
        ("rabi.y", {}, None, r"drive Ω$_\mathrm{y}$ (1/τₘ)"),
        ("rabi.y", {}, "µs", r"drive Ω$_\mathrm{y}$ (rad/µs)"),
        ("delta_t", {"tau_meas": 0.5}, None, "bin width Δt"),
        ("detectors.a.tau_meas", {}, "ns", "measurement time τₘ of a (ns)"),
        ("pulses.1.start", {}, "ns", "start of pulse 1 (ns)"),
        ("feedback.latency", {}, None, "latency / τₘ"),
        ("parameters.tau", {}, "ns", "τ"),
        ("gain.uz", {}, "ns", "gain of uz"),
    ],
)
def test_an_axis_has_its_symbol_and_its_unit(column, detector, unit, text):
    table = pd.DataFrame()
    table.attrs["study"] = {"time_unit": unit, "setup": {"detectors": [detector]}}
    assert labels.axis_label(table, column) == text


def test_our_subscripts_are_typeset_and_a_users_dollar_signs_are_not():
    def cost(run):
        return {r"$\nothing$": run.states[:, -1, 2]}

    keys = {"sweep": {"rabi.y": [0, 1]}, "simulate": {"t_max": 0.2, "dt": 0.1, "shots": 20}}
    [ax] = bt.run_study(kind="statistic", function=cost, **keys).plot().axes
    assert ax.xaxis.label.get_parse_math() and not ax.yaxis.label.get_parse_math()


def test_read_study_refuses_what_is_no_path():
    with pytest.raises(bt.InputError, match=r"folder must be the path .* not None"):
        bt.read_study(None)
