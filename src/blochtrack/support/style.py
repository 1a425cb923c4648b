"""One look for all figures, and saving them."""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
import seaborn as sns
from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from blochtrack.support.files import replacing, together

PALETTE = [sns.color_palette("colorblind")[i] for i in (0, 1, 2, 4, 3, 9, 5, 7)]
INK = "0.2"
ORDERED = "viridis"
_SUBSCRIPT = re.compile(r"\$_\\mathrm\{[^\W_]+\}\$")
_FONT = "DejaVu Sans"


@contextmanager
def applied() -> Iterator[None]:
    # Without parse_math, a name from a config stays text.
    settings = sns.axes_style("ticks") | sns.plotting_context("paper", font_scale=1.1)
    settings |= {"text.parse_math": False, "legend.frameon": False}
    settings |= {"savefig.dpi": 200, "pdf.fonttype": 42}
    settings |= {"axes.spines.top": False, "axes.spines.right": False, "font.family": _FONT}
    with mpl.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # `save` sees to that
        yield


def ordered_colours(count: int) -> list[Any]:
    """Give colours from dark to light, short of the yellow that white paper hides."""
    return [tuple(colour) for colour in mpl.colormaps[ORDERED](np.linspace(0, 0.76, count))]


def shades(colour: Any, count: int) -> list[Any]:
    """Give one hue from dark to light."""
    return [sns.set_hls_values(colour, l=lightness) for lightness in np.linspace(0.2, 0.66, count)]


def subscript(letters: str) -> str:
    return rf"$_\mathrm{{{letters}}}$" if letters.isalnum() else f" of {letters}"


def typeset(figure: Figure) -> None:
    """Render our subscripts. A text with any other dollar sign is a user's, and stays as it is."""
    for text in figure.findobj(Text):
        rest, subscripts = _SUBSCRIPT.subn("", text.get_text())
        if subscripts and "$" not in rest:
            text.set_parse_math(True)


def _with_fallback_fonts(figure: Figure) -> Any:
    """Give the texts further fonts if ours lacks a letter. Returns the settings that those need."""
    texts = figure.findobj(Text)
    font = font_manager.get_font(font_manager.findfont(_FONT))
    codes = {ord(letter) for text in texts for letter in text.get_text() if letter.isprintable()}
    missing = {code for code in codes if not font.get_char_index(code)}
    if not missing or not (families := families_for(missing)):
        return {}
    for text in texts:
        text.set_fontfamily([_FONT, *families])
    return {"font.family": [_FONT, *families], "pdf.fonttype": 3}  # 42 takes TrueType alone


def save(figure: Figure, *paths: Path) -> None:
    typeset(figure)
    with together(*paths), mpl.rc_context(_with_fallback_fonts(figure)):
        for path in paths:
            kind = path.suffix[1:].lower()
            undated = {"CreationDate": None} if kind == "pdf" else None
            with replacing(path) as temporary:
                figure.savefig(temporary, format=kind, metadata=undated)
            figure.set_layout_engine("none")  # the next file keeps this layout


def log_axis(axis: Any, low: float, high: float) -> None:
    """Make an axis logarithmic, with its ticks in plain digits."""
    (axis.axes.set_xscale if axis.axis_name == "x" else axis.axes.set_yscale)("log")
    log_ticks(axis, low, high)


def log_ticks(axis: Any, low: float, high: float) -> None:
    if (span := high / low) >= 2.5:
        subs = (1, 1.5, 2, 3, 5, 7) if span < 8 else (1, 2, 5) if span < 500 else (1,)
        axis.set_major_locator(LogLocator(subs=subs))
    else:
        axis.set_major_locator(mpl.ticker.MaxNLocator(5))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def key(text: str, **look: Any) -> Line2D:
    """An entry of a legend."""
    # A leading underscore would hide the entry.
    look.setdefault("color", INK)
    return Line2D([], [], label=f" {text}" if text.startswith("_") else text, **look)


READOUT_COLOURS = {"boxcar": PALETTE[1], "matched": PALETTE[2], "bayes": PALETTE[3]}
READOUT_COLOURS |= {"quadratic": PALETTE[5], "peak": PALETTE[7]}


def error_curves(ax: Any, table: Any) -> None:
    """A readout's error against the duration, for each method."""
    for method, rows in table.groupby("method", sort=False):
        look = {"color": READOUT_COLOURS[method], "marker": ".", "elinewidth": 0.6}
        ax.errorbar(rows["duration"], rows["error"], rows["stderr"], label=method, **look)
    if (low := table["error"].min()) > 0:
        log_axis(ax.yaxis, low, 2 * table["error"].max())


@cache
def _warn_of_missing_font() -> None:
    logging.getLogger("blochtrack").warning(
        "Note: no installed font has all letters of the names in a figure, so some show as boxes. "
        "Install one, such as Noto Sans CJK."
    )


def families_for(codes: set[int]) -> list[str]:
    """Families that have these code points between them. Upright sans-serif ones come first."""

    def rank(path: str) -> tuple[bool, bool, str]:
        return "sans" not in path.lower(), "regular" not in path.lower(), path

    families, missing = [], set(codes)
    for path in sorted(font_manager.findSystemFonts(), key=rank):
        with suppress(OSError, RuntimeError, NotImplementedError):  # such as a font of bitmaps
            font = FT2Font(path)
            covered = set(filter(font.get_char_index, missing))
            if covered and "lastresort" not in font.family_name.lower().replace(" ", ""):
                font_manager.fontManager.addfont(path)
                families.append(font.family_name)
                missing -= covered
        if not missing:
            return families
    _warn_of_missing_font()
    return families
