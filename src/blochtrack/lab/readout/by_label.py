"""`Readouts`: a result for each label, such as each qubit at each power."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from blochtrack.lab.findings import STATUSES, codes_of
from blochtrack.lab.outputs import draw
from blochtrack.lab.readout.result import Readout, save_yaml
from blochtrack.support import wording
from blochtrack.support.labels import Labels, as_columns, format_label, in_words

_TIE = 2  # standard errors of a difference


@dataclass(frozen=True, repr=False, eq=False)
class Readouts:
    """The result of `readout` with `by`.

    Attributes:
        labels: those of each result, as a dict.
        results: each `Readout`, or the reason why there is none.
        summary: a row for each, with its labels, its numbers and its status.
        table, weights: those of all results, with a column for each label.
        status: the worst one. A result that is missing counts as a misfit.
        notes: what any of them had to assume.
    """

    labels: list[Labels]
    results: list[Readout | str]

    @property
    def _successes(self) -> list[tuple[Labels, Readout]]:
        pairs = zip(self.labels, self.results, strict=True)
        return [(labels, result) for labels, result in pairs if isinstance(result, Readout)]

    def _concatenate(self, key: str) -> pd.DataFrame:
        frames = [
            pd.DataFrame(as_columns(labels) | dict(getattr(result, key)))
            for labels, result in self._successes
        ]
        table = pd.concat(frames, ignore_index=True)
        table.attrs["labels"] = list(as_columns(self.labels[0]))
        return table

    def _rows(self, describe: Callable[[Readout], dict[str, Any]]) -> list[dict[str, Any]]:
        """Give the labels of each result with its description, or with the reason for its lack."""
        return [
            as_columns(labels)
            | ({"status": "misfit", "reason": x} if isinstance(x, str) else describe(x))
            for labels, x in zip(self.labels, self.results, strict=True)
        ]

    @property
    def table(self) -> pd.DataFrame:
        return self._concatenate("table")

    @property
    def weights(self) -> pd.DataFrame:
        return self._concatenate("weights")

    @property
    def summary(self) -> pd.DataFrame:
        def row(result: Readout) -> dict[str, Any]:
            verdict = {"status": result.status, "findings": codes_of(result.findings)}
            return result._numbers() | verdict

        return pd.DataFrame(self._rows(row))

    @property
    def status(self) -> str:
        statuses = (
            "misfit" if isinstance(result, str) else result.status for result in self.results
        )
        return max(statuses, key=STATUSES.index)

    @property
    def notes(self) -> list[str]:
        return list(dict.fromkeys(note for _, result in self._successes for note in result.notes))

    @property
    def _source(self) -> str:
        return self._successes[0][1]._source

    def _usable(self, **fixed: Any) -> list[tuple[Labels, Readout]]:
        """Give the results with these labels that are no misfit, the best first."""
        usable = [pair for pair in self._successes if fixed.items() <= pair[0].items()]
        return sorted((x for x in usable if x[1].status != "misfit"), key=lambda x: x[1].error)

    def _describe_best(self, **fixed: Any) -> str:
        """Word the best result with these labels, and how many others may be as good."""
        if not (usable := self._usable(**fixed)):
            return "none can be used"
        (labels, best), *others = usable
        ties = sum(
            x.error - best.error < _TIE * math.hypot(x.stderr, best.stderr) for _, x in others
        )
        place = in_words({name: label for name, label in labels.items() if name not in fixed})
        tied = f" ({ties} more within two standard errors)" if ties else ""
        return f"{place}, with an error of {wording.with_error(best.error, best.stderr)}{tied}"

    def __repr__(self) -> str:
        pairs = self._successes[0][1].thresholds
        heading = f"thresholds of {', '.join(pairs)}" if len(pairs) > 1 else "threshold"
        rows = [[*self.labels[0], "error", heading, "status"]]
        remarks = []
        for labels, result in zip(self.labels, self.results, strict=True):
            if isinstance(result, str):
                cells = ["", "", "skipped"]
                messages = [result]
            else:
                cells = [
                    wording.with_error(result.error, result.stderr),
                    " ".join(f"{x:.6g}" for x in result.thresholds.values()),
                    result.status,
                ]
                messages = [f"{finding.code}: {finding.message}" for finding in result.findings]
            rows.append([*map(format_label, labels.values()), *cells])
            remarks += [f"  {in_words(labels)}: {text}" for text in messages]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        good = sum(result.status == "ok" for _, result in self._successes)
        first = next(iter(self.labels[0]))
        outer = dict.fromkeys(labels[first] for labels in self.labels if len(labels) > 1)
        return "\n".join(
            [
                f"Status: {self.status}. Of {wording.counted(len(self.results), 'result')}, {good} "
                f"{'is' if good == 1 else 'are'} ok.",
                *remarks,
                *(f"Note: {note}" for note in self.notes),
                *("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows),
                *(f"Best for {first} = {x}: {self._describe_best(**{first: x})}." for x in outer),
                f"Best: {self._describe_best()}.",
            ]
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the list `results` as YAML, each with its labels, and the labels of the best."""
        results = self._rows(Readout._content)
        best = next((as_columns(labels) for labels, _ in self._usable()), None)
        save_yaml(path, self._source, {"status": self.status, "best": best, "results": results})

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draw the error over the labels as .png, .pdf or .svg."""
        draw(f"{__package__}.figures", "readouts", path, self)
