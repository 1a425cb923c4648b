"""`readout`: the weights, the duration and the threshold that tell two prepared states apart."""

import os
import warnings
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml
from threadpoolctl import threadpool_limits

from blochtrack import wording
from blochtrack.api.classes import open_shots
from blochtrack.api.outputs import draw
from blochtrack.errors import FitWarning
from blochtrack.inference.findings import Finding, in_words, status_of
from blochtrack.inference.readout.analysis import analyse, error_of
from blochtrack.inference.readout.selection import EDGES
from blochtrack.inference.readout.shots import Shots
from blochtrack.output.tables import write_tables

_VERDICTS = {
    "ok": "The weights and the threshold can be used.",
    "doubtful": "The error holds for shots like these, with what the findings say.",
}


@dataclass(frozen=True, repr=False, eq=False)
class Readout:
    """The result of `readout`. Every error comes from shots that took no part in any choice.

    Attributes:
        method: the better linear method, "boxcar" or "matched".
        duration: the time over which it integrates.
        weights: the columns t, i and q, with a row for each stored sample of a shot.
        threshold: a shot counts as excited if the sum of i I + q Q exceeds it.
        error, stderr: the mean of the two chances of a wrong assignment, and its standard error.
        confusion: [prepared, assigned], with the ground state first.
        overlap: the part of the error that the noise explains. The rest is decay or preparation.
        table: the error of each method at each duration.
        status, findings, notes: as in a `Fit`.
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
    _source: str
    _traces: pd.DataFrame  # each class's mean, by the time
    _histograms: tuple[np.ndarray, np.ndarray]  # the counts [class, cell], and the edges

    @property
    def status(self) -> str:
        return status_of(self.findings)

    def _answer(self) -> str:
        over = f" over a duration of {self.duration:.4g}" * (len(self._traces) > 1)
        overlap, rest = (
            wording.rounded(part, self.stderr) for part in (self.overlap, self.error - self.overlap)
        )
        answer = (
            f"Use {self.method} weights{over}, with the threshold {self.threshold:.6g}. The error "
            f"is {wording.with_error(self.error, self.stderr)}: {overlap} from the overlap of the "
            f"peaks, and {rest} from decay or preparation."
        )
        for row in self.table[self.table["method"] == "bayes"].tail(1).itertuples():
            answer += f" On whole shots, bayes reaches {wording.with_error(row.error, row.stderr)}."
        return answer

    def __repr__(self) -> str:
        rows = [
            f"prepared {name:8}{ground:16.4f}{excited:17.4f}"
            for name, (ground, excited) in zip(("ground", "excited"), self.confusion, strict=True)
        ]
        return "\n".join(
            [
                *in_words(self.findings, _VERDICTS[self.status]),
                *self._answer().replace(". ", ".\n").splitlines(),
                f"{'':17}  read as ground  read as excited",
                *rows,
                *(f"Note: {note}" for note in self.notes),
            ]
        )

    def _numbers(self) -> dict[str, Any]:
        keys = "method", "duration", "threshold", "error", "stderr", "overlap"
        return {key: getattr(self, key) for key in keys}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the method, the duration, the threshold and the errors as YAML."""
        content = self._numbers() | {"confusion": self.confusion.tolist(), "status": self.status}
        content["findings"] = [asdict(finding) for finding in self.findings]
        text = yaml.safe_dump(content, sort_keys=False, default_flow_style=None, allow_unicode=True)
        write_tables({Path(path): f"# The readout of {self._source!r}.\n{text}"})

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draw the traces, the weights, the histograms and the errors as .png, .pdf or .svg."""
        draw("readout", path, self)


def _weights(shots: Shots, of_bins: np.ndarray) -> tuple[pd.DataFrame, float]:
    """The table, and the factor by which it was scaled."""
    times, slow, stored = shots.on_the_files_clock(of_bins)
    scale = 1 / (np.abs(slow).max() or 1)
    columns = {"t": times, "i": stored.real * scale, "q": stored.imag * scale}
    if shots.records[0].frequencies:
        columns |= {"i_demodulated": slow.real * scale, "q_demodulated": slow.imag * scale}
    return pd.DataFrame(columns) + 0.0, float(scale)


def _traces(shots: Shots, means: np.ndarray) -> pd.DataFrame:
    record = shots.records[0]
    columns = {
        (name, quadrature): means[label, :, k]
        for label, name in enumerate(("ground", "excited"))
        for k, quadrature in enumerate("IQ"[: shots.quadratures])
    }
    return pd.DataFrame(columns, record.starts[0] + record.dt * np.arange(shots.samples))


def readout(
    record: Any = None, *, ground: Any = None, excited: Any = None, **reading: Any
) -> Readout:
    """Find the weights, the duration and the threshold that best tell two prepared states apart.

    It needs no setup. It warns with `FitWarning` of a third cloud, clipping, drift and a carrier.

    Args:
        record: a path, named arrays, or an array (shots, samples) that is complex for I and Q.
            An array (shots,) has one integrated point for each shot.
        ground, excited: in place of `prepared`, the channels that hold each state's shots, such
            as "I_g+Q_g". Without a record, they are the two records themselves.
        reading: the reading options. `prepared` names the shots' labels, or is their array. The
            larger label stands for the excited state.

    Returns:
        A `Readout`.

    Example:
        >>> rng = np.random.default_rng(1)
        >>> state = np.arange(4000) % 2
        >>> traces = 2 * state[:, None] + rng.normal(0, 5, (4000, 40))
        >>> best = readout(traces, prepared=state, dt=0.025)
        >>> best.method, round(best.duration), round(best.error, 1)
        ('boxcar', 1, 0.1)
    """
    with ExitStack() as stack, threadpool_limits(1):  # so that sums keep their order
        shots, notes = open_shots(record, ground, excited, reading, stack)
        found = analyse(shots)
    for finding in found.findings:
        warnings.warn(finding.message, FitWarning, stacklevel=2)
    weights, scale = _weights(shots, found.weights)
    error, stderr = map(float, error_of(found.wrong, shots.counts))
    up, down = found.wrong / shots.counts
    return Readout(
        found.method,
        found.duration,
        weights,
        float(found.threshold * scale),
        error,
        stderr,
        np.array([[1 - up, up], [down, 1 - down]]),
        found.overlap,
        found.table,
        found.findings,
        notes + found.notes,
        Path(shots.records[0].name).name or "an array",
        _traces(shots, found.traces),
        (found.histograms, (EDGES + found.threshold) * scale),
    )
