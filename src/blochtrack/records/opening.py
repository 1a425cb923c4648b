"""Opening a record: its format, then its layout, then its clock."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from blochtrack.errors import InputError
from blochtrack.records import formats
from blochtrack.records.arrays import Spool
from blochtrack.records.contents import Request
from blochtrack.records.faults import reading
from blochtrack.records.formats import memory
from blochtrack.records.layout import lay_out, words
from blochtrack.records.layout.array import ArraySource
from blochtrack.records.layout.files import FilesSource
from blochtrack.records.layout.source import Source
from blochtrack.records.layout.stopped import check_finished
from blochtrack.records.options import NO, Reading
from blochtrack.records.paths import files_of
from blochtrack.records.record import Record

_OF_THE_LAYOUT = {"axes", "channels", "time", "shot", "shape", "lengths"}


def request_for(
    path: Path, names: Sequence[str] | None, options: Reading, stack: ExitStack
) -> Request:
    return Request(path, words(options.channels or names or []), options, stack)


def _one_file(
    path: Path, names: Sequence[str] | None, options: Reading, stack: ExitStack
) -> Source:
    request = request_for(path, names, options, stack)
    check_finished(source := lay_out(formats.read(request), request, names), options)
    return source


@contextmanager
def _file(names: Sequence[str] | None, options: Reading, path: Path) -> Iterator[Source]:
    with ExitStack() as stack, reading(path.name):
        yield _one_file(path, names, options, stack)


def _in_memory(
    given: Any, names: Sequence[str] | None, options: Reading, strict: bool, stack: ExitStack
) -> Source:
    """A bare array is shots, samples and detectors. Unless `strict`, it may be any file's."""
    if memory.is_bare(given):
        given = memory.as_array(given)
        is_usual = strict or (given.ndim == 3 and given.shape[2] == len(names or ()))
        stated = {key for key, value in options.given().items() if value != NO}
        if is_usual and not stated & _OF_THE_LAYOUT and not options.per_shot():
            return ArraySource(given, names or [], options.dt and options.dt / options.time_scale)
        if given.ndim == 3 and is_usual and not (options.channels or options.shape):
            options = replace(options, axes=options.axes or ["shot", "time", "detector"])
        if given.dtype.kind in "fc" and np.isnan(given).any():
            options = replace(options, lengths=options.lengths or "nan")
    if memory.is_labelled(given) and not isinstance(given, Mapping):
        # A stated width needs no times, and NaN pads the shots as in any array.
        time = options.time or (NO if options.dt else None)
        lengths = options.lengths or ("nan" if given.isnull().any() else None)
        options = replace(options, time=time, lengths=lengths)
    return lay_out(memory.contents(given), request_for(Path(), names, options, stack), names)


def _on_disk(path: Path, names: Sequence[str] | None, options: Reading, stack: ExitStack) -> Source:
    if len(files := files_of(path)) > 1:
        return FilesSource(files, partial(_file, names, options), Spool(stack))
    return _one_file(files[0], names, options, stack)


@contextmanager
def open_record(
    given: Any,
    names: Sequence[str] | None,
    options: Reading,
    strict: bool = False,
    starts: np.ndarray | None = None,
) -> Iterator[Record]:
    """Open a path or arrays. Without `names`, each channel of a file counts as a detector.

    `starts` gives the time of each shot's first sample, for arrays that have no clock.
    """
    path = Path(given).expanduser() if isinstance(given, str | os.PathLike) else None
    with ExitStack() as stack:
        with reading(name := str(path or "")):
            if names == [] and (path or not memory.is_bare(given)):
                raise InputError("the setup has no detector to read. Add one.")
            if path:
                source = _on_disk(path, names, options, stack)
            else:
                source = _in_memory(given, names, options, strict, stack)
            if starts is not None:
                source.starts = starts / options.time_scale
            record = Record.of(name, source, source.channels if names is None else names, options)
        yield record
