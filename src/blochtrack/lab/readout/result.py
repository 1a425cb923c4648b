"""`Readout`: the weights, the duration and the threshold that tell prepared states apart."""

import math
import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

from blochtrack.lab.findings import Finding, in_words, status_of
from blochtrack.lab.outputs import draw
from blochtrack.lab.readout.clouds import Clouds
from blochtrack.lab.readout.shots import STATES
from blochtrack.support import wording
from blochtrack.support.tables import write_tables

VERDICTS = {
    "ok": "The weights and the threshold can be used.",
    "doubtful": "The error holds for shots like these, with what the findings say.",
    "misfit": "The weights and the threshold cannot be used.",
}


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
        excited_population: the fraction of the ground state's shots that start excited.
        pulse_success: the fraction of the excited state's shots that left the ground state.
            These three are NaN where the shots do not determine them.
        table: the error of each method at each duration.
        status, findings, notes: as in a `Fit`.
        iq_angle, rotated_threshold: for points and for a boxcar, a shot counts as excited if
            Re[(I + iQ) exp(-i iq_angle)] of its sum exceeds that threshold. Otherwise None.
        thresholds: by the pair of states, which is ge, and for three states also gf and ef.
    """

    method: str
    duration: float
    weights: pd.DataFrame
    thresholds: dict[str, float]
    iq_angle: float | None
    error: float
    stderr: float
    confusion: np.ndarray
    overlap: float
    excited_population: float
    pulse_success: float
    table: pd.DataFrame
    findings: list[Finding]
    notes: list[str]
    _clouds: Clouds
    _source: str
    _times: np.ndarray
    _traces: np.ndarray  # the means [class, sample, quadrature]
    _sums: list[np.ndarray]  # each state's shots under the weights
    _points: list[np.ndarray]  # and some of them in the IQ plane
    _time_unit: str | None = None

    @property
    def status(self) -> str:
        return status_of(self.findings)

    @property
    def threshold(self) -> float:
        return self.thresholds["ge"]

    @property
    def rotated_threshold(self) -> float | None:
        return None if self.iq_angle is None else self.threshold

    def _causes(self) -> str:
        """Split the error, unless the findings show that two clouds do not describe it."""
        codes = {finding.code for finding in self.findings}
        if "nonlinear" in codes or self.status == "misfit" or math.isnan(self.overlap):
            return "."
        clouds = self._clouds
        overlap = wording.rounded(self.overlap, self.stderr)
        rest = wording.rounded(self.error - self.overlap, self.stderr)
        cause = "decay, leakage" if "extra_level" in codes else "decay"
        text = f": {overlap} from the clouds' overlap, and {rest} from {cause} or preparation."
        if clouds.is_rough:
            text += " The clouds are not Gaussian, so that split is rough."
        if clouds.preparation_error > max(2 / 3 * self.error, 2 * self.stderr):
            text += " Most of it is the fault of the preparation, and not of the readout."
        if clouds.preparation_error > self.stderr and "preparation" not in codes:
            text += f" {clouds.describe_populations()}"
        return text

    def _answer(self, time_unit: str | None = None) -> str:
        duration = wording.with_unit(f"{self.duration:.4g}", "duration", time_unit)
        over = f" over a duration of {duration}" if len(self._times) > 1 else ""
        error = f"The error is {wording.with_error(self.error, self.stderr)}{self._causes()}"
        if self.status == "misfit":
            return error
        rule = f"the threshold {self.threshold:.6g}"
        if len(self.thresholds) > 1:
            each = (f"{threshold:.6g} for {pair}" for pair, threshold in self.thresholds.items())
            rule = f"the thresholds {', '.join(each)}"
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
        keys = ["method", "duration", "threshold", "error", "stderr", "overlap"]
        keys += ["excited_population", "pulse_success", "iq_angle", "rotated_threshold"]
        return {key: getattr(self, key) for key in keys}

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
