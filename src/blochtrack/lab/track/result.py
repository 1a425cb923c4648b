"""`Tracking`: the result of `track`, and its tables and pictures."""

import os
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from blochtrack.lab.findings import Finding, in_words, status_of
from blochtrack.lab.likelihood.driver import Driver, Tracked, noise_names
from blochtrack.lab.likelihood.jumps import Visits
from blochtrack.lab.outputs import TABLES, check_outputs, draw, table_writer
from blochtrack.lab.records.label_spelling import match_label
from blochtrack.lab.records.options import Reading, named
from blochtrack.lab.records.record import Record
from blochtrack.lab.validation import Validation
from blochtrack.qubit.estimators.runner import Controls, Runner
from blochtrack.qubit.model import Setup, setup_to_dict
from blochtrack.qubit.simulation.trajectories import Trajectories, by_axis, by_name
from blochtrack.support.errors import InputError
from blochtrack.support.files import File
from blochtrack.support.tables import stamp, write_tables
from blochtrack.support.wording import counted

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_FIGURES = f"{__package__}.figures"
_PLOTTED_SAMPLES, _MOST_PLOTTED = 20_000, 8


def _paths(driver: Driver, noise: np.ndarray) -> dict[str, np.ndarray]:
    """Split noise[..., name] by name."""
    return dict(zip(noise_names(driver.estimator), np.moveaxis(noise, -1, 0), strict=True))


def _trajectories(driver: Driver, tracked: Tracked, times: np.ndarray) -> Trajectories:
    """A chunk's results under the table's names. A row has the innovation that led to it."""
    record = driver.record
    span = tracked.chunk.span
    columns = by_axis(tracked.states)
    if tracked.past is not None:
        columns |= by_axis(tracked.past, "_past")
    columns |= by_name(_paths(driver, tracked.noise))
    if tracked.past_noise is not None:
        smoothed = by_name(_paths(driver, tracked.past_noise))
        columns |= {f"{name}_past": path for name, path in smoothed.items()}
    if tracked.innovations is not None:
        if tracked.chunk.spoilt is not None:
            tracked.innovations[:, 1:][tracked.chunk.spoilt] = np.nan
        columns |= {
            f"innovation_{n}": tracked.innovations[:, :, k] for k, n in enumerate(record.names)
        }
    labels, starts, lengths = (x[span.rows] for x in (record.labels, record.starts, record.lengths))
    return Trajectories(labels, starts, times, lengths, columns, span.first)


class Method(NamedTuple):
    method: str
    tau: float | None


class PlottedShot(NamedTuple):
    """The beginning of a shot, for the plot."""

    title: str
    times: np.ndarray
    signals: dict[str, np.ndarray]
    states: np.ndarray  # [time, row], with the noise after x, y and z
    past: np.ndarray | None
    noise_names: list[str]
    seen: np.ndarray  # the samples as the estimator got them
    factors: Any
    controls: Controls

    @classmethod
    def of(cls, driver: Driver, tracked: Tracked, times: np.ndarray, shot: int) -> "PlottedShot":
        record = driver.record
        row = shot - tracked.chunk.span.shots.start
        samples = min(tracked.chunk.lengths[row], _PLOTTED_SAMPLES)
        values, seen = (x[row, :samples].copy() for x in (tracked.chunk.values, tracked.seen))
        shown = row, slice(samples + 1)
        states = np.c_[tracked.states[shown], tracked.noise[shown]]
        past = None
        if tracked.past is not None and tracked.past_noise is not None:
            past = np.c_[tracked.past[shown], tracked.past_noise[shown]]
        title = f"{Path(record.name).name}, shot {record.labels[shot]}".lstrip(", ")
        signals = dict(zip(record.names, values.T, strict=True))
        times = record.starts[shot] + times[: samples + 1]
        controls = Controls(*(x if x is None else x[[row], :samples] for x in tracked.controls))
        names = noise_names(driver.estimator)
        factors = record.factors_of([shot])
        return cls(title, times, signals, states, past, names, seen, factors, controls)

    def smoothed(self, driver: Driver) -> "PlottedShot":
        """Add the past states, where the estimator can give them."""
        if self.past is not None or driver.resumed or not driver.estimator.smooths:
            return self
        past, _ = Runner(driver.estimator, self.states[:1, :3], 1, self.factors).smooth(
            self.seen[None], self.states[None], np.zeros((1, 3)), controls=self.controls
        )
        return self._replace(past=np.asarray(past)[0])


def _find_shots(record: Record, labels: Any) -> list[int]:
    """The numbers of the shots with these labels, or of the first shot if they are None."""
    filled = np.flatnonzero(record.lengths)
    if labels is None:
        return [int(shot) for shot in filled[:1]]
    labels = labels.split(",") if isinstance(labels, str) else np.ravel(labels)
    wanted = [str(label).strip() for label in labels]
    if len(wanted) > _MOST_PLOTTED:
        raise InputError(
            f"{named('plot_shots')} names {len(wanted)} shots, and a plot holds {_MOST_PLOTTED}. "
            "Name fewer."
        )
    known = record.labels[filled]
    matches = {label: match_label(known, label) for label in wanted}
    for label in (label for label in wanted if not matches[label].any()):
        raise InputError(
            f"{named('plot_shots')} names no shot '{label}'. The labels run from {known[0]} to "
            f"{known[-1]}."
        )
    return [int(filled[np.argmax(is_match)]) for is_match in matches.values()]


class Tracking:
    """The result of `track`. With `out`, the arrays over time went to that file and are None here.

    Attributes:
        times: (n + 1,). If the shots start at different times, each counts from its own start.
        states: (shots, n + 1, 3). A filter gives the state, any other method a unit direction. It
            is NaN past a short shot's end.
        log_likelihood: (shots,), the logarithm of the probability density of each shot's raw
            values, whose sum is that of a `Fit`. It is None unless the method is a filter.
        past: (shots, n + 1, 3) with `smooth`. Each component is the expected result of a projective
            measurement at that time, given the whole record. It may lie outside the ball.
        noise: for each noisy name of the setup, the filter's estimate (shots, n + 1) of what is
            added to it. "leakage" is the probability of having leaked. Only bayes gives any.
        past_noise: the same given the whole record, with `smooth`.
        innovations: (shots, n, detectors) with `innovations`: each sample less its prediction, over
            its predicted spread. It is NaN where a sample was left out.
        jumps: with `jumps`, a row for each visit: shot, start, stop, z, and whether it is complete.
        status, findings, notes: as for a `Fit`.
        report: what the command prints.
    """

    def __init__(
        self,
        driver: Driver,
        setup: Setup,
        method: Method,
        times: np.ndarray,
        every: int,
        reading: Reading,
    ) -> None:
        record = driver.record
        estimator = driver.estimator
        start = record.starts[0] if len(np.unique(record.starts)) == 1 else 0
        self.times = times + start if start else times  # a long shot has many
        self.states: Any = None
        self.past: np.ndarray | None = None
        self.noise: dict[str, np.ndarray] | None = None
        self.past_noise: dict[str, np.ndarray] | None = None
        self.innovations: np.ndarray | None = None
        self.log_likelihood = np.zeros(len(record.lengths)) if estimator.is_filter else None
        self.findings: list[Finding] = []
        self.notes = list(record.source.notes)
        self._driver = driver
        self._setup = setup
        self._method = method
        self._times = times
        self._every = every
        self._labels = record.labels
        self._lengths = record.lengths
        self._reading = reading
        self.jumps: pd.DataFrame | None = None
        self._plotted: dict[int, PlottedShot | None] = {}
        self._visits: Visits | None = None
        self._whole: Trajectories | None = None

    @property
    def _validation(self) -> Validation | None:
        return self._driver.validation if self._driver.validation.sums.any() else None

    def _choose(self, plotted: Any, visits: Visits | None) -> None:
        self._plotted = dict.fromkeys(_find_shots(self._driver.record, plotted))
        self._visits = visits

    def _add(self, tracked: Tracked) -> Trajectories:
        """Take in what is kept of a chunk, also if its states go to a file."""
        span = tracked.chunk.span
        times = self._times[span.first : span.first + span.samples + 1]
        if self.log_likelihood is not None:
            self.log_likelihood[span.rows] += tracked.log_likelihood
        if self._visits:
            self._visits.add(tracked.chunk, tracked.seen, _paths(self._driver, tracked.noise))
        for shot in (shot for shot in self._plotted if shot in span.shots and span.first == 0):
            self._plotted[shot] = PlottedShot.of(self._driver, tracked, times, shot)
        return _trajectories(self._driver, tracked, times)

    def _keep(self, tracked: Tracked) -> None:
        """Take in the whole record's results."""
        whole = self._add(tracked)
        record = self._driver.record
        if (record.lengths < record.longest).any():
            for values in whole.columns.values():
                values[np.arange(len(self.times)) > record.lengths[:, None]] = np.nan
        shift = self.times[0] - self._times[0]
        self._whole = whole._replace(starts=whole.starts - shift, times=self.times)
        self.states = tracked.states
        self.past = tracked.past
        self.noise = _paths(self._driver, tracked.noise)
        if tracked.past_noise is not None:
            self.past_noise = _paths(self._driver, tracked.past_noise)
        self.innovations = None if tracked.innovations is None else tracked.innovations[:, 1:]

    def _stamp(self) -> dict[str, str]:
        driver = self._driver
        reading = asdict(self._reading) | {"dt": self._driver.record.dt}
        setup = {"setup": setup_to_dict(self._setup), "initial": driver.initial}
        return stamp(**setup, **self._method._asdict(), reading=reading)

    def _save(self, likelihood: File, validation: File, plot: File, jumps: File) -> None:
        if self._visits:
            import pandas as pd

            self.jumps = pd.DataFrame(self._visits.table())
            self._visits = None
            write_tables({Path(jumps): self.jumps} if jumps else {})
        if likelihood and self.log_likelihood is not None:
            filled = self._lengths > 0
            rows = {"shot": self._labels[filled], "log_likelihood": self.log_likelihood[filled]}
            with table_writer(
                Path(likelihood), self._labels, list(rows)[1:], self._stamp()
            ) as append:
                append(rows)
        if validation and self._validation:
            import pandas as pd

            table = pd.DataFrame(self._validation.table())
            if Path(validation).suffix.lower() in TABLES:
                write_tables({Path(validation): table})
            else:
                title = self._validation.in_words(True).split("\n")[0]
                draw(_FIGURES, "validation", validation, table, title)
        if plot:
            self.plot(plot)

    @property
    def status(self) -> str:
        return status_of(self.findings)

    @property
    def report(self) -> str:
        shots = counted(int(np.count_nonzero(self._lengths)), "shot")
        dt = self._driver.record.dt
        lines = in_words(
            self.findings, "" if self.findings else "The checks found nothing unusual."
        )
        lines.append(
            f"Tracked {shots}, {self._lengths.sum()} samples of dt = {dt:.8g}, with "
            f"{self._method.method}."
        )
        if self.log_likelihood is not None:
            lines.append(f"Log-likelihood: {self.log_likelihood.sum():.10g}")
        if self.jumps is not None:
            lines.append(f"The most likely path has {counted(len(self.jumps), 'visit')}.")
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

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the command's table of the states, as .parquet or .csv."""
        check_outputs(self._driver.record.name or None, None, path=(path, TABLES))
        rows = self._in_memory().rows(self._every)
        with table_writer(Path(path), self._labels, list(rows)[1:], self._stamp()) as append:
            append(rows)

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draw the record and the states into a .png, .pdf or .svg file.

        It shows the shots that `track` was given as `plot_shots`, or else the first.
        """
        if not (shown := [shot for shot in self._plotted.values() if shot]):
            raise InputError("there is no sample to draw. Track a record that has some.")
        smoothed = [shot.smoothed(self._driver) for shot in shown]
        draw(_FIGURES, "shots", path, smoothed, self._reading.time_unit)

    def to_pandas(self) -> "pd.DataFrame":
        """The command's table, with a row for each shot and time."""
        return self._in_memory().to_pandas(self._every)

    def to_xarray(self) -> "xr.Dataset":
        """The same columns as a Dataset over shot and t."""
        return self._in_memory().to_xarray()
