"""Opening a record: its format, then its layout, then its clock."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from blochtrack.lab.records import formats
from blochtrack.lab.records.arrays import Spool
from blochtrack.lab.records.contents import Contents, Request
from blochtrack.lab.records.faults import reading
from blochtrack.lab.records.formats import memory
from blochtrack.lab.records.layout import header_candidates, lay_out, selecting
from blochtrack.lab.records.layout.files import FilesSource
from blochtrack.lab.records.layout.source import ArraySource, Source
from blochtrack.lab.records.layout.stopped import check_finished
from blochtrack.lab.records.option_values import NO
from blochtrack.lab.records.options import Reading, named
from blochtrack.lab.records.paths import files_of
from blochtrack.lab.records.record import Record
from blochtrack.support.errors import InputError
from blochtrack.support.labels import of_one_type

_LAYOUT_OPTIONS = {"axes", "channels", "time", "shot", "shape", "lengths", "select"}


def request_for(
    path: Path, names: Sequence[str] | None, options: Reading, stack: ExitStack
) -> Request:
    return Request(path, header_candidates(options.channels or names or []), options, stack)


def _lay_out_file(contents: Contents, request: Request, names: Sequence[str] | None) -> Source:
    source = lay_out(contents, request, names)
    check_finished(source, request.options)
    return source


@contextmanager
def _open_one_of_many(
    names: Sequence[str] | None, options: Reading, path: Path
) -> Iterator[Source]:
    with ExitStack() as stack, reading(path.name):
        request = request_for(path, names, options, stack)
        yield _lay_out_file(formats.read(request), request, names)


def _lay_out_arrays(
    given: Any, names: Sequence[str] | None, options: Reading, strict: bool, stack: ExitStack
) -> Source:
    """A bare array is shots, samples and detectors. Unless `strict`, it may be any file's."""
    if memory.is_bare(given):
        given = memory.as_array(given)
        is_usual = strict or (given.ndim == 3 and given.shape[2] == len(names or ()))
        stated = {key for key, value in options.given().items() if value != NO}
        if is_usual and not stated & _LAYOUT_OPTIONS and not options.per_shot():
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


class LoadedFile(NamedTuple):
    """A file that has been read once, so that many parts of it can be opened."""

    path: Path
    contents: Contents


def preload(
    given: Any, names: Sequence[str], by: Sequence[str], options: Reading, stack: ExitStack
) -> Any:
    """Read a lone file that has these signals, and labels under `by`. Anything else stays as is."""
    if not isinstance(given, str | os.PathLike):
        return given
    with reading(path := Path(given).expanduser()):
        if len(files := files_of(path)) > 1:
            return given
        request = Request(files[0], header_candidates([*names, *by]), options, stack, by)
        return LoadedFile(path, formats.read(request))


def labels_of(given: Any, names: Sequence[str], options: Reading) -> list[dict[str, Any]]:
    """List the combinations of labels that a record has under these names, in any of its files."""
    if isinstance(given, LoadedFile):
        with reading(given.path):
            return selecting.combinations(given.contents, options, names)
    if not isinstance(given, str | os.PathLike):
        return selecting.combinations(memory.contents(given), options, names)
    combinations = []
    with reading(path := Path(given).expanduser()):
        for file in files_of(path):
            with ExitStack() as stack:
                loaded = preload(file, options.channels or (), names, options, stack)
                combinations += labels_of(loaded, names, options)
    return list({tuple(labels.items()): labels for labels in of_one_type(combinations)}.values())


@contextmanager
def open_record(
    given: Any,
    names: Sequence[str] | None,
    options: Reading,
    strict: bool = False,
    starts: np.ndarray | None = None,
    counts_samples: bool = False,
) -> Iterator[Record]:
    """Open a file, a folder, a glob pattern, named arrays, or an array (shots, samples, detectors).

    `names` are the detectors'. Without them, each channel of a file counts as a detector. If
    `strict`, a bare array must have its axes in that order. `starts` (shots,) gives the time of
    each shot's first sample in the setup's unit, for arrays that have no clock. A record that
    `counts_samples` takes their width as 1, if nothing gives it.
    """
    path = Path(given).expanduser() if isinstance(given, str | os.PathLike) else None
    path = given.path if isinstance(given, LoadedFile) else path
    with ExitStack() as stack:
        with reading(name := str(path or "")):
            if names == [] and (path or not memory.is_bare(given)):
                raise InputError("the setup has no detector to read. Add one.")
            if isinstance(given, LoadedFile):
                request = request_for(given.path, names, options, stack)
                source = _lay_out_file(given.contents, request, names)
            elif path and len(files := files_of(path)) > 1:
                opener = partial(_open_one_of_many, names, options)
                source = FilesSource(files, opener, Spool(stack))
            elif path:
                request = request_for(files[0], names, options, stack)
                source = _lay_out_file(formats.read(request), request, names)
            else:
                source = _lay_out_arrays(given, names, options, strict, stack)
            if starts is not None:
                source.starts = starts / options.time_scale
            if counts_samples and not (source.dt or options.dt):
                options = replace(options, dt=1)
                if source.lengths.max(initial=0) > 1:
                    source.notes.append(f"Times count samples, since there is no {named('dt')}.")
            record = Record.of(name, source, source.channels if names is None else names, options)
        yield record
