"""One look for all figures, and saving them."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import matplotlib as mpl
import seaborn as sns
from matplotlib.figure import Figure

from blochtrack.files import replacing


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
