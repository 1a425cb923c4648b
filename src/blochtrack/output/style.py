"""One look for all figures, and saving them."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
import seaborn as sns
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from blochtrack.files import replacing

PALETTE = [sns.color_palette("colorblind")[i] for i in (0, 1, 2, 4, 3, 9, 5, 7)]
INK = "0.2"


@contextmanager
def applied() -> Iterator[None]:
    # Without parse_math, a name from a config stays text.
    own = {
        "text.parse_math": False,
        "savefig.dpi": 200,
        "pdf.fonttype": 42,
        "legend.frameon": False,
    }
    settings = {**sns.axes_style("ticks"), **sns.plotting_context("paper", font_scale=1.1), **own}
    settings |= {"axes.spines.top": False, "axes.spines.right": False, "font.family": "DejaVu Sans"}
    with mpl.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def save(figure: Figure, *paths: Path) -> None:
    with ExitStack() as stack:
        for path in paths:
            kind = path.suffix[1:].lower()
            undated = {"CreationDate": None} if kind == "pdf" else None
            figure.savefig(stack.enter_context(replacing(path)), format=kind, metadata=undated)


def log_axis(axis: Any, low: float, high: float) -> None:
    """Make an axis logarithmic, with its ticks in plain digits."""
    (axis.axes.set_xscale if axis.axis_name == "x" else axis.axes.set_yscale)("log")
    if high / low >= 10:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high / low < 500 else (1,)))
    else:
        axis.set_major_locator(mpl.ticker.MaxNLocator(5))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def key(text: str, **look: Any) -> Line2D:
    """An entry of a legend."""
    # A leading underscore would hide the entry.
    look.setdefault("color", INK)
    return Line2D([], [], label=f" {text}" if text.startswith("_") else text, **look)
