"""The words that end a run: a study's answer, or its best setup and a table of all.

The Snakefile's process prints them, so the rows come as dicts and no pandas is needed.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from blochtrack.support import wording
from blochtrack.sweep.config.beliefs import ASSUMED
from blochtrack.sweep.config.grids import swept_keys
from blochtrack.sweep.kinds.feedback.plan import CONDITIONS

_MOST_ROWS, _MOST_SENTENCES = 16, 8
Row = Mapping[str, Any]


class Ranking(NamedTuple):
    """The columns of a summary by which its setups are compared."""

    title: str
    merit: str
    error: str
    sign: int = 1  # 0 if none is better than another


_BY_FIDELITY = Ranking("F", "answer_fidelity", "answer_error")
_RANKINGS = dict.fromkeys(("windows", "binned", "feedback"), _BY_FIDELITY) | {
    "purification": Ranking("<r>", "final_length", "answer_error"),
    "readout": Ranking("error", "error", "stderr", -1),
    "statistic": Ranking("value", "mean", "stderr", 0),
}


def _number(cell: Any) -> float:
    try:
        return float(cell)
    except (TypeError, ValueError):
        return math.nan


def _text(cell: Any) -> str:
    if cell is None or cell != cell or cell == "":
        return ""
    return str(cell).removeprefix("'") if math.isnan(_number(cell)) else f"{float(cell):.4g}"


def _distinct(rows: Iterable[Row], key: str) -> list[str]:
    return list(dict.fromkeys(row[key] for row in rows if _text(row.get(key))))


def _align_columns(cells: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]


def _with_shots(mean: str, row: Row) -> str:
    """Add to a statistic's mean what its number of shots implies."""
    if mean == "nan" and row["shots"]:
        mean = "a curve, which is in the table"
    elif row["shots"] and not (_text(row["stderr"]) or _text(row["upper_limit"])):
        mean += ", with no error"
    if (limit := _number(row["upper_limit"])) > 0:
        mean += f", and any other value has a probability below {limit:.2g}"
    if row["shots"] < row["simulated"]:
        mean += f" over the {row['shots']:.0f} of {row['simulated']:.0f} shots that are not NaN"
    return mean


def _table(study: Row, rows: list[Row], ranking: Ranking, best: Row | None) -> list[str]:
    names = {"eta", *CONDITIONS, "latency", *swept_keys(study.get("sweep", {}))}
    names |= {key for key in rows[0] if key.startswith(ASSUMED)}
    if not ranking.sign:
        names |= {"name", "index", *(key for key in rows[0] if "." in key)}
    varying = {key for key in rows[0] if len({_text(row[key]) for row in rows}) > 1}
    columns = [key for key in rows[0] if key in names & varying or key == "answer_design"]
    stride = math.ceil(len(rows) / _MOST_ROWS)
    shown = [row for i, row in enumerate(rows) if i % stride == 0 or row is best]
    shown = (
        shown if ranking.sign else rows[:_MOST_ROWS]
    )  # a stride could skip every row of one name
    cells = [[*(column.removeprefix("answer_") for column in columns), ranking.title]]
    for row in shown:
        error = row["answer_error" if _text(row.get("fit_error")) else ranking.error]
        merit = wording.with_error(_number(row[ranking.merit]), _number(error))
        if not ranking.sign:
            merit = _with_shots(merit, row)
        cells.append([*(_text(row[column]) for column in columns), merit])
    lines = _align_columns(cells)
    if len(shown) < len(rows):
        lines.append(f"These are {len(shown)} of {len(rows)} rows, and the summary has them all.")
    return lines


def _own_error(row: Row, ranking: Ranking) -> float:
    """Leave out a fitted setup's part of the error, which moves all rows alike."""
    shared = _number(row["fit_error"]) if _text(row.get("fit_error")) else 0.0
    return math.sqrt(max(_number(row[ranking.error]) ** 2 - shared**2, 0))


def _across_setups(study: Row, summary: list[Row], ranking: Ranking) -> list[str]:
    if not ranking.sign:
        lines = _table(study, summary, ranking, None)
        steps = [_number(row["dt"]) for row in summary]
        span = " to ".join(dict.fromkeys(f"{dt:.3g}" for dt in (min(steps), max(steps))))
        numbers = [row for row in summary if _text(row["mean"])]
        if all(_text(row["step_bias"]) for row in numbers):
            measured = f"The errors include the bias that is left of the step, dt = {span}."
            return [*lines, measured] if numbers else lines
        where = ", where step_bias is empty" if _distinct(numbers, "step_bias") else ""
        return [*lines, f"The errors leave out any bias of the step, dt = {span}{where}."]
    rows = list({row["answer"]: row for row in summary}.values())
    rows = [row for row in rows if not math.isnan(_number(row[ranking.merit]))]
    if tolerances := _distinct(rows, "tolerance"):  # nobody chooses a belief, so none is the best
        return [*_at_most(tolerances, "summary.csv"), *_table(study, rows, ranking, None)]
    best = max(rows, key=lambda row: ranking.sign * _number(row[ranking.merit]))
    gaps = [abs(_number(row[ranking.merit]) - _number(best[ranking.merit])) for row in rows]
    errors = [math.hypot(_own_error(row, ranking), _own_error(best, ranking)) for row in rows]
    ties = sum(gap <= 2 * error for gap, error in zip(gaps, errors, strict=True)) - 1
    tied = f", though {ties} more {'are' if ties > 1 else 'is'} as good within the errors"
    lead = f"The best of {len(rows)}{tied if ties > 0 else ''}: {best['answer']}"
    return [lead, *_table(study, rows, ranking, best)]


def _at_most(sentences: list[str], where: str) -> list[str]:
    more = len(sentences) - _MOST_SENTENCES
    return sentences[:_MOST_SENTENCES] + ([f"{more} more are in {where}."] if more > 0 else [])


def closing_lines(study: Row, summary: list[Row], solution: list[Row]) -> list[str]:
    """Give the lines for a study, which is as a table's metadata describes it."""
    answers = _distinct(summary, "answer")
    ranking = _RANKINGS.get(study["kind"])
    has_errors = ranking and any(_text(row[ranking.error]) for row in summary)
    if len(answers) > 1 and ranking and (has_errors or not ranking.sign):
        lines = _across_setups(study, summary, ranking)
        notes = [note for note in _distinct(summary, "warning") if note not in lines[0]]
        lines += _at_most(notes, "summary.csv")
    else:
        lines = _at_most(answers, "summary.csv")
    return lines + _at_most(_distinct(solution, "answer"), "solution.csv")
