import numpy as np
import pandas as pd
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager
from matplotlib.figure import Figure

from blochtrack.support import style
from blochtrack.support.code_hash import imported
from blochtrack.sweep.kinds.binned.figures import draw_curves

_SUMMARY = ["eta", "best_fidelity", "answer_fidelity", "answer_design"]


def figure(etas, widths):
    rows = pd.MultiIndex.from_product([etas, widths], names=["eta", "delta_t"]).to_frame(
        index=False
    )
    top = np.sqrt(rows["eta"])
    table = rows.assign(algorithm="optimal", fidelity=top * np.exp(-rows["delta_t"]), stderr=1e-4)
    table = table.assign(length=top, length_exact=top, samples=1, refined=False)
    table = table.assign(fidelity_exact=np.nan, fidelity_blind=0.0)
    table.attrs["study"] = {"eta": etas, "setup": {"detectors": [{"axis": "z"}]}}
    return draw_curves(table, pd.DataFrame(columns=_SUMMARY))


@pytest.mark.parametrize(("setups", "panels"), [(24, 24), (60, 48)])
def test_every_setup_is_drawn_or_said_to_be_left_out(setups, panels):
    drawn = figure(np.linspace(0.1, 1, setups), [0.1, 0.2])
    assert len(drawn.axes) == panels
    assert ("12 of the 60 panels are left out" in drawn.get_suptitle()) == (setups > panels)


def test_axes_follow_the_data_and_the_panels_share_them():
    low, high = figure([0.001, 1], np.geomspace(0.05, 2, 7)).axes
    assert low.get_ylim() == high.get_ylim()
    assert figure([0.001], [0.1, 0.2]).axes[0].get_ylim()[1] < 0.04 < 1 < high.get_ylim()[1]
    assert low.get_xscale() == "log"
    assert figure([1], np.linspace(0.05, 2, 7)).axes[0].get_xscale() == "linear"


def test_a_steps_code_is_what_it_imports():
    code = imported("blochtrack.sweep.kinds.binned.run")
    assert {"blochtrack.qubit.kernels.simd", "blochtrack.qubit.theory.binned"} <= code
    assert not {"blochtrack.sweep.figures.drawing", "blochtrack.lab.records.record"} & code


def test_letters_that_our_font_lacks(tmp_path, monkeypatch, caplog):
    pen, font = TTGlyphPen(None), FontBuilder(1000)
    pen.moveTo((0, 0)), pen.lineTo((900, 0)), pen.lineTo((0, 900)), pen.closePath()
    font.setupGlyphOrder([".notdef", "wedge"])
    font.setupCharacterMap({ord("量"): "wedge"})
    font.setupGlyf(dict.fromkeys([".notdef", "wedge"], pen.glyph()))
    font.setupHorizontalMetrics(dict.fromkeys([".notdef", "wedge"], (1000, 0)))
    font.setupHorizontalHeader(ascent=900, descent=0)
    font.setupNameTable({"familyName": "Wedge", "styleName": "Regular"})
    font.setupOS2(), font.setupPost()
    font.save(file := str(tmp_path / "wedge.ttf"))

    def picture(*installed):
        monkeypatch.setattr(font_manager, "findSystemFonts", lambda: installed)
        with style.applied():
            figure = Figure((2, 2), layout="constrained")
            figure.subplots().set_xticks([0.5], ["量"])
            style.save(figure, tmp_path / "a.png", tmp_path / "a.pdf")
        return (tmp_path / "a.png").read_bytes()

    with_font = picture(file)
    assert "no installed font" not in caplog.text
    assert with_font != picture() == picture()
    assert caplog.text.count("no installed font") == 1
