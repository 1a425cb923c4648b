"""`Readout`: the weights, the duration and the threshold that tell prepared states apart."""

import math
import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

from blochtrack.lab.findings import Finding, in_words, merged, status_of
from blochtrack.lab.outputs import draw
from blochtrack.lab.readout.analysis import PAIRS, Analysis, error_of
from blochtrack.lab.readout.selection import EDGES
from blochtrack.lab.readout.shots import STATES, Shots
from blochtrack.support import wording
from blochtrack.support.tables import write_tables

VERDICTS = {
    "ok": "The weights and the threshold can be used.",
    "doubtful": "The error holds for shots like these, with what the findings say.",
    "misfit": "The weights and the threshold cannot be used.",
}
_PLOTTED = 3000  # shots of each state


def save_yaml(path: str | os.PathLike[str], source: str, content: dict[str, Any]) -> None:
    text = yaml.safe_dump(content, sort_keys=False, default_flow_style=None, allow_unicode=True)
    write_tables({Path(path): f"# The readout of {source!r}.\n{text}"})


@dataclass(frozen=True, repr=False, eq=False)
class Readout:
    """The result of `readout`. Every error comes from shots that took no part in any choice.

    Attributes:
        method: the better linear method, "boxcar" or "matched".
        duration: the time over which it integrates.
        weights: the columns t, i and q, with a row for each stored sample of a shot. For three
            states those tell g from e, and i_gf, q_gf, i_ef and q_ef follow.
        threshold: a shot counts as excited if the sum of i I + q Q exceeds it.
        error, stderr: the mean of the states' assignment errors, and its standard error.
        confusion: [prepared, assigned], with the ground state first.
        overlap: the part of the error that the noise explains. The rest is decay or preparation.
            It is NaN, as `excited_population` is, if the scores take too few values to form peaks.
        table: the error of each method at each duration.
        status, findings, notes: as in a `Fit`.
        excited_population: the fraction of the ground state's shots in the excited peak.
        iq_angle, rotated_threshold: for points and for a boxcar, a shot counts as excited if
            Re[(I + iQ) exp(-i iq_angle)] of its sum exceeds that threshold. Otherwise None.
        thresholds: by the pair of states, which is ge, and for three states also gf and ef.
    """

    method: str
    duration: float
    weights: pd.DataFrame
    threshold: float
    error: float
    stderr: float
    confusion: np.ndarray
    overlap: float
    table: pd.DataFrame
    findings: list[Finding]
    notes: list[str]
    excited_population: float
    iq_angle: float | None
    thresholds: dict[str, float]
    _is_skewed: bool
    _source: str
    _times: np.ndarray
    _traces: np.ndarray  # the means [class, sample, quadrature]
    _histograms: tuple[np.ndarray, np.ndarray]  # the counts [class, cell], and the edges
    _points: list[np.ndarray]  # some of each state's sums over the duration

    @property
    def status(self) -> str:
        return status_of(self.findings)

    @property
    def rotated_threshold(self) -> float | None:
        return None if self.iq_angle is None else self.threshold

    def _causes(self) -> str:
        """Split the error, unless the findings show that two peaks do not describe it."""
        codes = {finding.code for finding in self.findings}
        has_two_peaks = len(self.confusion) == 2 and not codes & {"nonlinear", "extra_level"}
        if not has_two_peaks or self.status == "misfit" or math.isnan(self.overlap):
            return "."
        overlap, rest = (
            wording.rounded(part, self.stderr) for part in (self.overlap, self.error - self.overlap)
        )
        causes = f": {overlap} from the overlap of the peaks, and {rest} from decay or preparation."
        if self._is_skewed:
            causes += " The peaks are skewed, so that split is rough."
        if self.excited_population > 2 * self.stderr:
            fraction = wording.rounded(self.excited_population, self.stderr)
            causes += (
                f" Of the ground state's shots, a share of {fraction} lies in the excited peak."
            )
        return causes

    def _answer(self) -> str:
        over = f" over a duration of {self.duration:.4g}" if len(self._times) > 1 else ""
        error = f"The error is {wording.with_error(self.error, self.stderr)}{self._causes()}"
        if self.status == "misfit":
            return error
        rule = f"the threshold {self.threshold:.6g}"
        if len(self.thresholds) > 1:
            rule = "the thresholds " + ", ".join(
                f"{x:.6g} for {k}" for k, x in self.thresholds.items()
            )
        elif self.iq_angle is not None and self._traces.shape[2] > 1:
            rule = f"the angle {self.iq_angle:.4g} and {rule}"
        answer = f"Use {self.method} weights{over}, with {rule}. {error}"
        for row in self.table[self.table["method"] == "bayes"].tail(1).itertuples():
            answer += f" On whole shots, bayes reaches {wording.with_error(row.error, row.stderr)}."
        return answer

    def __repr__(self) -> str:
        names = STATES[: len(self.confusion)]
        width = max(map(len, names)) + 1
        heads = [f"  read as {name}" for name in names]
        rows = [
            f"prepared {name:{width}}"
            + "".join(f"{x:{len(head)}.4f}" for x, head in zip(row, heads, strict=True))
            for name, row in zip(names, self.confusion, strict=True)
        ]
        return "\n".join(
            [
                *in_words(self.findings, VERDICTS[self.status]),
                *self._answer().replace(". ", ".\n").splitlines(),
                " " * (9 + width) + "".join(heads),
                *rows,
                *(f"Note: {note}" for note in self.notes),
            ]
        )

    def _numbers(self) -> dict[str, Any]:
        keys = "method", "duration", "threshold", "error", "stderr", "overlap"
        more = "excited_population", "iq_angle", "rotated_threshold"
        return {key: getattr(self, key) for key in (*keys, *more)}

    def _content(self) -> dict[str, Any]:
        content = {key: value for key, value in self._numbers().items() if value is not None}
        if len(self.thresholds) > 1:
            content["thresholds"] = self.thresholds
        content |= {"confusion": self.confusion.tolist(), "status": self.status}
        return content | {"findings": [asdict(finding) for finding in self.findings]}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the method, the duration, the threshold and the errors as YAML."""
        save_yaml(path, self._source, self._content())

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draw the traces, the weights, the histograms and the errors as .png, .pdf or .svg."""
        draw(f"{__package__}.figures", "readout", path, self)


def _weight_columns(shots: Shots, of_bins: np.ndarray) -> tuple[dict[str, np.ndarray], float]:
    """Give the table's columns, and the factor by which they were scaled."""
    times, slow, stored = shots.on_the_files_clock(of_bins)
    scale = 1 / (np.abs(slow).max() or 1)
    columns = {"t": times, "i": stored.real * scale, "q": stored.imag * scale}
    if shots.records[0].frequencies:
        columns |= {"i_demodulated": slow.real * scale, "q_demodulated": slow.imag * scale}
    return {name: values + 0.0 for name, values in columns.items()}, float(scale)


def result_of(analysis: Analysis, findings: list[Finding], notes: list[str]) -> Readout:
    """Put an analysis into the units of the file."""
    shots = analysis.shots
    first = analysis.rules[0]
    tables, scales = zip(
        *(_weight_columns(shots, rule.weights) for rule in analysis.rules), strict=True
    )
    thresholds = {
        name: float(rule.threshold * scale)
        for name, rule, scale in zip(PAIRS, analysis.rules, scales, strict=False)
    }
    more = {
        f"{name}_{pair}": values
        for pair, columns in list(zip(PAIRS, tables, strict=False))[1:]
        for name, values in list(columns.items())[1:]
    }
    error, stderr = map(float, error_of(shots.counts - analysis.assigned.diagonal(), shots.counts))
    confusion = analysis.assigned / shots.counts[:, None]
    np.fill_diagonal(confusion, 0)
    is_rotation = len(tables) == 1 and (first.method == "boxcar" or shots.samples == 1)
    phase = np.angle(first.weights[: shots.quadratures] @ [1, 1j][: shots.quadratures])
    return Readout(
        "matched" if any(rule.method == "matched" for rule in analysis.rules) else "boxcar",
        max(rule.duration for rule in analysis.rules),
        pd.DataFrame(tables[0] | more),
        thresholds["ge"],
        error,
        stderr,
        confusion + np.diag(1 - confusion.sum(axis=1)),
        analysis.overlap,
        analysis.table,
        merged(findings, analysis.findings),
        notes + analysis.notes,
        analysis.excited_population,
        math.remainder(phase + (shots.iq_angle or 0), math.tau) if is_rotation else None,
        thresholds,
        analysis.is_skewed,
        Path(shots.records[0].name).name or "an array",
        shots.records[0].starts[0] + shots.records[0].dt * np.arange(shots.samples),
        analysis.traces,
        (analysis.histograms, (EDGES + first.threshold) * scales[0]),
        [analysis.points[shots.labels == label][:_PLOTTED] for label in range(len(shots.counts))],
    )
