"""`readout`: the weights, the duration and the threshold that tell prepared states apart."""

import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from blochtrack.lab.inputs import check_options
from blochtrack.lab.readout.analysis import analyse
from blochtrack.lab.readout.by_label import Readouts
from blochtrack.lab.readout.opening import open_shots, unselected_sweeps
from blochtrack.lab.readout.result import Readout
from blochtrack.lab.records.layout.selecting import with_labels
from blochtrack.lab.records.opening import LoadedFile, labels_of, preload
from blochtrack.lab.records.option_values import swept_names
from blochtrack.lab.records.options import Reading, named
from blochtrack.support import parallel, progress
from blochtrack.support.errors import FitWarning, InputError
from blochtrack.support.labels import in_words


def _read_out(
    record: Any, channels: dict[str, Any], reading: dict[str, Any], threads: int
) -> Readout:
    with ExitStack() as stack:
        shots, notes = open_shots(record, channels, reading, stack)
        result = analyse(shots, unselected_sweeps(shots), notes, threads)
    return replace(result, _time_unit=reading.get("time_unit"))


def _read_out_by_label(
    record: Any, channels: dict[str, Any], reading: dict[str, Any], by: list[str], threads: int
) -> Readouts:
    """Read out each combination of labels. One that fails does not stop the others."""
    if record is None or np.ndim(reading.get("prepared", "")):
        raise InputError(
            f"{named('by')} needs one record that holds the states and their labels. Give them as "
            "named arrays."
        )
    options = Reading(**check_options(reading))
    results = list[Readout | str]()
    names = [*(item for item in channels.values() if item), *(options.channels or ())]
    with ExitStack() as stack:
        loaded = preload(record, names, by, options, stack)
        combinations = labels_of(loaded, by, replace(options, channels=names or None))
        with progress.task("Reading out each label", len(combinations)) as advance:
            for labels in combinations:
                select = with_labels(options, labels).select
                try:
                    results.append(
                        _read_out(loaded, channels, reading | {"select": select}, threads)
                    )
                except InputError as error:
                    prefix = f"{loaded.path}: " if isinstance(loaded, LoadedFile) else ""
                    results.append(str(error).removeprefix(prefix))
                advance(1)
    if all(isinstance(item, str) for item in results):
        raise InputError(
            f"no label can be read out. With {in_words(combinations[0])}: {results[0]}"
        )
    return Readouts(combinations, results)


def readout(
    record: Any = None,
    *,
    ground: Any = None,
    excited: Any = None,
    second_excited: Any = None,
    by: Sequence[str] | str | None = None,
    threads: int | None = None,
    **reading: Any,
) -> Any:
    """Find the weights, the duration and the threshold that best tell prepared states apart.

    It needs no setup. It warns with `FitWarning` of each finding.

    Args:
        record: a path, named arrays, or an array (shots, samples) that is complex for I and Q.
            An array (shots,) has one integrated point for each shot.
        ground, excited: in place of `prepared`, the channels that hold each state's shots, such
            as "I_g+Q_g". Without a record, they are the two records themselves.
        second_excited: likewise for a third state. The labels 0, 1, 2 or g, e, f say the same.
        by: dimensions, swept axes or columns, for each of whose labels there is a result.
        threads: by default, every core that the process may use. They share the smoother's work on
            traces, and no result depends on their number.
        reading: the reading options. `prepared` names the shots' labels, or is their array. The
            larger label stands for the excited state.

    Returns:
        A `Readout`. With `by`, an object whose `results` are those, and whose `summary`, `table`
        and `weights` have a column for each label. It has `status`, `save` and `plot` too.

    Example:
        >>> rng = np.random.default_rng(1)
        >>> state = np.arange(4000) % 2
        >>> traces = 2 * state[:, None] + rng.normal(0, 5, (4000, 40))
        >>> best = readout(traces, prepared=state, dt=0.025)
        >>> best.method, round(best.duration), round(best.error, 1)
        ('boxcar', 1, 0.1)
    """
    channels = {"ground": ground, "excited": excited, "second_excited": second_excited}
    threads = parallel.count_threads(threads, named("threads"))
    with threadpool_limits(1):  # so that sums keep their order
        if by is None:
            best = _read_out(record, channels, reading, threads)
            for finding in best.findings:
                warnings.warn(finding.message, FitWarning, stacklevel=2)
            return best
        readouts = _read_out_by_label(
            record, channels, reading, swept_names(named("by"), by), threads
        )
    if readouts.status != "ok":
        warnings.warn(repr(readouts).partition("\n")[0], FitWarning, stacklevel=2)
    return readouts
