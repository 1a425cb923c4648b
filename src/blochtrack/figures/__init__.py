"""Figures, drawn from the result tables alone."""

from contextlib import ExitStack
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from blochtrack.figures import claims, fidelity, purification, record, style
from blochtrack.files import replacing
from blochtrack.tables import read_table


def _figure(folder: Path, name: str, kind: str) -> Figure:
    def table(stem: str) -> pd.DataFrame:
        return read_table(folder / f"{stem}.parquet")

    drawings = {
        ("purification", "figure"): lambda: purification.means(table("purity")),
        ("purification", "distribution"): lambda: purification.distribution(table(name)),
        ("windows", "figure"): lambda: fidelity.windows(table("fidelity")),
        ("windows", "map"): lambda: fidelity.window_map(table("fidelity")),
        ("binned", "figure"): lambda: fidelity.binned(table("fidelity")),
        ("record", "figure"): lambda: record.study(
            table("fidelity"), table("likelihood"), pd.read_csv(folder / "summary.csv")
        ),
        ("claims", "figure"): lambda: claims.verdicts(table("claims")),
        ("claims", "trajectory"): lambda: claims.trajectory(table(name)),
        ("claims", "sphere"): lambda: claims.sphere(table(name)),
        ("claims", "correlators"): lambda: claims.correlators(table(name)),
    }
    return drawings[kind, name]()


def save(figure: Figure, *paths: Path) -> None:
    with ExitStack() as stack:
        for path in paths:
            kind = path.suffix[1:].lower()
            undated = {"CreationDate": None} if kind == "pdf" else None
            figure.savefig(stack.enter_context(replacing(path)), format=kind, metadata=undated)


def draw(kind: str, png: Path) -> None:
    """Write a study's figure as PNG and PDF, from the tables beside it."""
    with style.applied():
        save(_figure(png.parent, png.stem, kind), png, png.with_suffix(".pdf"))
