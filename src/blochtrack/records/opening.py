"""Opening a record: its format, then its layout, then its calibration."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from blochtrack import checks
from blochtrack.errors import InputError, suggest
from blochtrack.records import formats
from blochtrack.records.arrays import Spool
from blochtrack.records.calibration import Record
from blochtrack.records.contents import Request
from blochtrack.records.faults import reading
from blochtrack.records.formats import memory
from blochtrack.records.layout import lay_out, words
from blochtrack.records.layout.files import FilesSource
from blochtrack.records.layout.source import Source
from blochtrack.records.options import OPTIONS, Reading
from blochtrack.records.paths import files_of


def request_for(
    path: Path, names: Sequence[str] | None, options: Reading, stack: ExitStack
) -> Request:
    return Request(path, words(options.channels or names or []), options, stack)


@contextmanager
def _file(names: Sequence[str] | None, options: Reading, path: Path) -> Iterator[Source]:
    with ExitStack() as stack, reading(path.name):
        request = request_for(path, names, options, stack)
        yield lay_out(formats.read(request), request, names)


def _source(given: Any, names: Sequence[str] | None, options: Reading, stack: ExitStack) -> Source:
    if not isinstance(given, Path):
        contents = memory.contents(given)
        shape = contents.variables[0].shape if len(contents.variables) == 1 else ()
        if (
            names
            and len(shape) == 3
            and shape[2] == len(names)
            and not (options.axes or options.channels or options.shape)
        ):
            options = replace(options, axes=["shot", "time", "detector"])  # as `track` takes it
        return lay_out(contents, request_for(Path(), names, options, stack), names)
    if len(files := files_of(given)) > 1:
        return FilesSource(files, partial(_file, names, options), Spool(stack))
    request = request_for(files[0], names, options, stack)
    return lay_out(formats.read(request), request, names)


@contextmanager
def open_record(given: Any, names: Sequence[str] | None, options: Reading) -> Iterator[Record]:
    """`given` is a path or arrays. Without `names`, each channel counts as a detector."""
    given = Path(given).expanduser() if isinstance(given, str | os.PathLike) else given
    name = str(given) if isinstance(given, Path) else "record"
    with ExitStack() as stack:
        with reading(name):
            if names is not None and not names:
                raise InputError("the setup has no detector to read. Add one.")
            source = _source(given, names, options, stack)
            record = Record(name, source, names or source.channels, options, partial(reading, name))
        yield record


@dataclass(frozen=True, repr=False, eq=False)
class Measurement:
    """The result of `read_record`.

    Attributes:
        values: (shots, samples, detectors), calibrated. It is NaN past a short shot's end.
        dt: the sample width, after any rebinning.
        lengths, labels, starts: (shots,), each shot's number of samples, label and first time.
        prepared: (shots, 3), the first states, or None.
        outcomes: (shots,), the final results as ±1, or None.
        notes: what the reader had to assume.
    """

    values: np.ndarray
    dt: float
    lengths: np.ndarray
    labels: np.ndarray
    starts: np.ndarray
    prepared: np.ndarray | None
    outcomes: np.ndarray | None
    notes: list[str]

    def __repr__(self) -> str:
        shots, samples, detectors = self.values.shape
        return (
            f"Measurement({shots} shots, {samples} samples of {detectors} detectors, dt = "
            f"{self.dt:g})"
        )


class Named(Protocol):
    @property
    def names(self) -> list[str]: ...


def read_record(record: Any, setup: Named, **options: Any) -> Measurement:
    """Read and calibrate a record, as `blochtrack track` would.

    Args:
        record: a file, a folder or a glob pattern; or an array, a dict of arrays or a DataFrame.
        setup: its detectors name the channels.
        options: the reading options, such as dt, channels, offset and gain.

    >>> from blochtrack import Detector, Setup
    >>> setup = Setup([Detector("z")])
    >>> read_record([[90, 110, 130]], setup, dt=0.1, offset=100, gain=10).values.ravel()
    array([-1.,  1.,  3.])
    """
    for key in options.keys() - OPTIONS.keys():
        raise InputError(f"unknown option '{key}'. {suggest(key, OPTIONS)}")
    if not isinstance(getattr(setup, "names", None), list):
        raise InputError(f"setup must be a Setup, such as Setup.isotropic(0.5), not {setup!r}.")
    with open_record(record, setup.names, Reading(**options)) as opened:
        shape = len(opened.lengths), int(opened.lengths.max()), len(setup.names)
        checks.fits_in_memory(
            f"{opened.name}, with {shape[0]} shots of {shape[1]} samples,",
            8.0 * np.prod(shape, dtype=float),
            "Pick a part, or use the commands, which stream.",
        )
        values = np.empty(shape)
        for shots, first, part, *_ in opened.chunks():
            values[shots.start : shots.stop, first : first + part.shape[1]] = part
        if opened.lengths.min() < shape[1]:
            values[np.arange(shape[1]) >= opened.lengths[:, None]] = np.nan
        source = opened.source
        each_shot = opened.lengths, source.labels, opened.starts, opened.prepared, opened.outcomes
        return Measurement(values, opened.dt, *each_shot, source.notes)
