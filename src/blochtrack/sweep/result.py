"""`StudyResult`, and `read_study`, which makes one from a folder."""

import io
import os
import reprlib
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from blochtrack.support.errors import InputError, suggest
from blochtrack.support.files import File, check_picture
from blochtrack.support.tables import stored_stamp
from blochtrack.sweep.answers.closing import closing_lines
from blochtrack.sweep.registry import KINDS, Kind
from blochtrack.sweep.stored import read_stored_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _png(figure: "Figure") -> bytes:
    figure.savefig(content := io.BytesIO(), format="png", dpi=110)
    return content.getvalue()


@dataclass(frozen=True, repr=False, eq=False)
class StudyResult:
    """The result of `run_study` and `read_study`. It prints as the study's answers.

    Attributes:
        table: the main table, with a row for each point. Its `attrs` hold the study and the seed.
        tables: every table, by the name of its file without the ending. A study with `solve` has
            its `solution` here.
        summary: what `summary.csv` holds. Its last column is the `answer`.
    """

    tables: dict[str, pd.DataFrame]
    summary: pd.DataFrame

    @property
    def table(self) -> pd.DataFrame:
        return next(iter(self.tables.values()))

    def __repr__(self) -> str:
        solution = self.tables["solution"].to_dict("records") if "solution" in self.tables else []
        rows = self.summary.to_dict("records")
        return "\n".join(closing_lines(self.table.attrs["study"], rows, solution))

    def plot(
        self, path: File = None, *, name: str = "figure", x: str | None = None, y: str | None = None
    ) -> "Figure":
        """Draw the study's figure, or its results along the axes of your choice.

        Args:
            path: a file that also gets the figure.
            name: another of the study's figures, such as "curves" or "distribution".
            x: an axis, by its column in the table. Alone, it gives curves along that axis.
            y: a second numeric axis, which gives a map over both.
        """
        from blochtrack.support import style

        check_picture(path)
        with style.applied():
            figure = self._named_figure(name) if x is y is None else self._figure_over(name, x, y)
            style.typeset(figure)
            if path:
                style.save(figure, Path(path))
        vars(figure)["_repr_png_"] = partial(_png, figure)  # a notebook then needs no pyplot
        return figure

    @property
    def _kind(self) -> Kind:
        return KINDS[self.table.attrs["study"]["kind"]]

    def _table_by_stem(self, stem: str) -> pd.DataFrame:
        return self.summary if stem == "summary" else self.tables[stem]

    def _named_figure(self, name: str) -> "Figure":
        drawings = self._kind.offer("figures", "FIGURES")
        if name not in drawings:
            raise InputError(f"the study has no figure '{name}'. {suggest(name, drawings)}")
        figure: Figure = drawings[name](self._table_by_stem)
        return figure

    def _figure_over(self, name: str, x: str | None, y: str | None) -> "Figure":
        from blochtrack.sweep.figures import views

        if x is None:
            raise InputError(f"y = {y!r} needs x too. For curves along one axis, give x alone.")
        if name != "figure":
            raise InputError(f"the figure '{name}' has its own axes. Give either name or x.")
        quantities = self._kind.offer("figures", "quantities", lambda table: [])
        return views.draw(views.chosen_views(quantities(self._table_by_stem), x, y))


def read_study(folder: str | os.PathLike[str]) -> StudyResult:
    """Open the results that the pipeline or `run_study` has written. No code of theirs is run.

    Args:
        folder: the study's folder, such as "results/windows".

    Returns:
        A `StudyResult`, which holds the tables and the summary.

    Example:
        >>> from tempfile import TemporaryDirectory
        >>> from blochtrack import run_study
        >>> with TemporaryDirectory() as results:
        ...     _ = run_study(kind="windows", tau=0.6, results=results, name="w")
        ...     read_study(f"{results}/w").table["window"].tolist()
        ['rectangular', 'exponential']
    """
    if not isinstance(folder, str | os.PathLike):
        raise InputError(
            f"folder must be the path of a study's results, such as 'results/windows', not "
            f"{reprlib.repr(folder)}."
        )
    path = Path(folder).expanduser()
    if not (path / "summary.csv").exists():
        beside = [
            file.parent for parent in (path, path.parent) for file in parent.glob("*/summary.csv")
        ]
        advice = suggest(path, sorted(map(str, beside))) or "Run the study first."
        raise InputError(f"{folder} holds no study's results. {advice}")
    for file in sorted(path.glob("*.parquet")):
        study = stored_stamp(file).get("study", {})
        if study.get("kind") in KINDS:
            stems = KINDS[study["kind"]].config.model_construct(**study).tables()
            if file.stem in stems:
                read = partial(read_stored_table, path, study["kind"])
                stems = [*stems, "solution"] if study.get("solve") else stems
                return StudyResult({stem: read(stem) for stem in stems}, read("summary"))
    raise InputError(
        f"{folder} has a summary, but its tables are missing or damaged. Run it again."
    )
