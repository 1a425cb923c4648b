"""`Tracking`: the result of `track`, and its tables and pictures."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from blochtrack.api.outputs import TABLES, File, draw, writing
from blochtrack.errors import InputError
from blochtrack.inference.driver import Driver, Tracked
from blochtrack.inference.findings import Finding, status_of
from blochtrack.inference.validation import Validation
from blochtrack.model import setup_to_dict
from blochtrack.output.tables import stamp, write_tables
from blochtrack.output.trajectories import Trajectories, by_axis
from blochtrack.records.options import Reading
from blochtrack.records.record import Record
from blochtrack.wording import counted

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_PLOTTED_SAMPLES = 20_000


def _trajectories(record: Record, tracked: Tracked, times: np.ndarray) -> Trajectories:
    """A chunk's results under the table's names. A row has the innovation that led to it."""
    span, columns = tracked.chunk.span, by_axis(tracked.states)
    if tracked.past is not None:
        columns |= by_axis(tracked.past, "_past")
    if tracked.innovations is not None:
        columns |= {
            f"innovation_{n}": tracked.innovations[:, :, k] for k, n in enumerate(record.names)
        }
    labels, starts, lengths = (x[span.rows] for x in (record.labels, record.starts, record.lengths))
    return Trajectories(labels, starts, times, lengths, columns, span.first)


class Method(NamedTuple):
    method: str
    tau: float | None


class Shown(NamedTuple):
    """The beginning of a shot, for the plot."""

    title: str
    times: np.ndarray
    signals: dict[str, np.ndarray]
    states: np.ndarray

    @classmethod
    def of(cls, record: Record, tracked: Tracked, times: np.ndarray, shot: int) -> "Shown":
        row = shot - tracked.chunk.span.shots.start
        samples = min(tracked.chunk.lengths[row], _PLOTTED_SAMPLES)
        signals = dict(zip(record.names, tracked.chunk.values[row, :samples].T.copy(), strict=True))
        title = f"{Path(record.name).name}, shot {record.labels[shot]}".lstrip(", ")
        states = tracked.states[row, : samples + 1].copy()
        return cls(title, record.starts[shot] + times[: samples + 1], signals, states)


class Tracking:
    """The result of `track`. With `out`, the states went to that file and are None here.

    Attributes:
        times: (n + 1,). If the shots start at different times, each counts from its own start.
        states: (shots, n + 1, 3). A filter gives the state, any other method a unit direction. It
            is NaN past a short shot's end.
        log_likelihood: (shots,), the logarithm of the probability density of each shot's samples.
            It is None unless the method is a filter.
        past: (shots, n + 1, 3) with `smooth`. Each component is the expected result of a projective
            measurement at that time, given the whole record. It may lie outside the ball.
        innovations: (shots, n, detectors) with `innovations`: each sample less its prediction, over
            its predicted spread.
        status, findings, notes: as for a `Fit`.
        report: what the command prints.
    """

    def __init__(
        self, driver: Driver, method: Method, times: np.ndarray, every: int, reading: Reading
    ) -> None:
        record, estimator = driver.record, driver.estimator
        self.times = times + (record.starts[0] if len(np.unique(record.starts)) == 1 else 0)
        self.states: Any = None
        self.past: np.ndarray | None = None
        self.innovations: np.ndarray | None = None
        self.log_likelihood = np.zeros(len(record.lengths)) if estimator.is_filter else None
        self.findings: list[Finding] = []
        self.notes = list(record.source.notes)
        self._driver, self._method, self._times, self._every = driver, method, times, every
        self._labels, self._lengths, self._reading = record.labels, record.lengths, reading
        self._validation = None if record.outcomes is None else Validation()
        self._shown: list[Shown] = []
        self._whole: Trajectories | None = None

    def _add(self, tracked: Tracked) -> Trajectories:
        """Take in what is kept of a chunk, also if its states go to a file."""
        record, span = self._driver.record, tracked.chunk.span
        times = self._times[span.first : span.first + span.samples + 1]
        if self.log_likelihood is not None:
            self.log_likelihood[span.rows] += tracked.log_likelihood
        if self._validation:
            self._validation.add(*self._driver.predictions(tracked))
        if not self._shown and tracked.chunk.lengths.any():
            shot = span.shots[int(np.argmax(tracked.chunk.lengths > 0))]
            self._shown.append(Shown.of(record, tracked, times, shot))
        return _trajectories(record, tracked, times)

    def _keep(self, tracked: Tracked) -> None:
        """Take in the whole record's results."""
        whole, record = self._add(tracked), self._driver.record
        if (record.lengths < record.longest).any():
            for values in whole.columns.values():
                values[np.arange(len(self.times)) > record.lengths[:, None]] = np.nan
        shift = self.times[0] - self._times[0]
        self._whole = whole._replace(starts=whole.starts - shift, times=self.times)
        self.states, self.past = tracked.states, tracked.past
        self.innovations = None if tracked.innovations is None else tracked.innovations[:, 1:]

    def _stamp(self) -> dict[str, str]:
        driver, reading = self._driver, asdict(self._reading) | {"dt": self._driver.record.dt}
        setup = {"setup": setup_to_dict(driver.estimator.setup), "initial": driver.initial}
        return stamp(**setup, **self._method._asdict(), reading=reading)

    def _save(self, likelihood: File, validation: File, plot: File) -> None:
        if likelihood and self.log_likelihood is not None:
            filled = self._lengths > 0
            with writing(
                Path(likelihood), self._labels, ["log_likelihood"], self._stamp()
            ) as append:
                append(
                    {"shot": self._labels[filled], "log_likelihood": self.log_likelihood[filled]}
                )
        if validation and self._validation:
            import pandas as pd

            table = pd.DataFrame(self._validation.table())
            if Path(validation).suffix.lower() in TABLES:
                write_tables({Path(validation): table})
            else:
                draw(
                    "validation", validation, table, self._validation.in_words(True).split(". ")[0]
                )
        if plot:
            draw("shot", plot, *self._shown)

    @property
    def status(self) -> str:
        return status_of(self.findings)

    @property
    def report(self) -> str:
        shots, dt = counted(int(np.count_nonzero(self._lengths)), "shot"), self._driver.record.dt
        lines = [
            f"Tracked {shots}, {self._lengths.sum()} samples of dt = {dt:.8g}, with "
            f"{self._method.method}."
        ]
        if self.log_likelihood is not None:
            lines.append(f"Log-likelihood: {self.log_likelihood.sum():.10g}")
        lines.append(
            f"Fit: {'poor; see the warning' if self.findings else 'nothing unusual found'}."
        )
        if self._validation:
            lines.append(self._validation.in_words(self.log_likelihood is not None))
        return "\n".join(lines)

    def __repr__(self) -> str:
        return (
            f"Tracking({len(self._labels)} shots, {len(self.times) - 1} samples, "
            f"t = {self.times[0]:g} to {self.times[-1]:g})"
        )

    def _in_memory(self) -> Trajectories:
        if self._whole is None:
            raise InputError("the states went to a file. Read that, or track without `out`.")
        return self._whole

    def to_pandas(self) -> "pd.DataFrame":
        """The command's table, with a row for each shot and time."""
        return self._in_memory().to_pandas(self._every)

    def to_xarray(self) -> "xr.Dataset":
        """The same columns as a Dataset over shot and t."""
        return self._in_memory().to_xarray()
