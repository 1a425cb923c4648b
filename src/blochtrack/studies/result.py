"""`StudyResult`, and `read_study`, which makes one from a folder."""

import io
import os
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from blochtrack.api.outputs import PICTURES, File, check_outputs
from blochtrack.errors import InputError, suggest
from blochtrack.output.tables import read_table, stored_stamp
from blochtrack.studies.closing import closing
from blochtrack.studies.folder import read_summary
from blochtrack.studies.kinds import KINDS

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
        return "\n".join(closing(self.table.attrs["study"], rows, solution))

    def plot(self, path: File = None, *, name: str = "figure") -> "Figure":
        """Draw the study's figure, or another such as "map". A path also gets it as a file."""
        from blochtrack.output import style

        drawings = KINDS[self.table.attrs["study"]["kind"]].offer("figures", "FIGURES")
        if name not in drawings:
            raise InputError(f"the study has no figure '{name}'. {suggest(name, drawings)}")
        check_outputs(None, None, path=(path, PICTURES))
        with style.applied():
            figure: Figure = drawings[name]((self.tables | {"summary": self.summary}).__getitem__)
            if path:
                style.save(figure, Path(path))
        vars(figure)["_repr_png_"] = partial(_png, figure)  # a notebook then needs no pyplot
        return figure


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
                tables = {stem: read_table(path / f"{stem}.parquet") for stem in stems}
                if study.get("solve"):
                    tables["solution"] = read_summary(path / "solution.csv")
                return StudyResult(tables, read_summary(path / "summary.csv"))
    raise InputError(
        f"{folder} has a summary, but its tables are missing or damaged. Run it again."
    )
