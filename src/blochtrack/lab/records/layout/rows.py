"""Records with a row for each sample, whose shots follow one another or are interleaved."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from blochtrack.lab.records import arrays
from blochtrack.lab.records.arrays import CHUNK_VALUES, Array
from blochtrack.lab.records.contents import HEADER, Variable, check_size
from blochtrack.lab.records.label_values import as_quantities, as_shot_labels
from blochtrack.lab.records.layout import metadata, unused
from blochtrack.lab.records.layout.names import Channel, Finder, require_numbers, slice_like_channel
from blochtrack.lab.records.layout.source import Source
from blochtrack.lab.records.layout.timing import count_from_first, sample_width, usable_origin
from blochtrack.lab.records.option_values import NO
from blochtrack.lab.records.options import named
from blochtrack.support.errors import InputError

MAX_INTERLEAVED_ROWS = 10**8
_TOTALS = {"total", "totals", "grand total", "sum", "mean", "average"}  # a spreadsheet's last row


def at_rows(column: Array, rows: np.ndarray) -> np.ndarray:
    """Give column[rows] for ascending rows, in one pass over the column."""
    values = []
    done = 0
    for piece in arrays.iter_chunks(column):
        low, high = np.searchsorted(rows, [done, done + len(piece)])
        values.append(piece[rows[low:high] - done])
        done += len(piece)
    return np.concatenate(values)


def gather(channels: Sequence[Channel], firsts: np.ndarray, count: int, dtype: type) -> np.ndarray:
    """Read [shot, sample, channel], with `count` rows from each of `firsts` (shots,) on."""
    rows = channels[0].parts[0].shape[0]
    out: np.ndarray = np.zeros((len(firsts), count, len(channels)), dtype)
    low, high = np.clip([firsts.min(), firsts.max() + count], [0, 1], [rows - 1, rows])
    for k, channel in enumerate(channels):
        if high - low == len(firsts) * count and (np.diff(firsts) == count).all():
            out[:, :, k] = channel.read((slice(low, high),)).reshape(-1, count)
        elif high - low <= max(4 * len(firsts) * count, CHUNK_VALUES):
            places = (firsts - low)[:, None] + np.arange(count)
            out[:, :, k] = channel.read((slice(low, high),)).take(places, mode="clip")
        elif len(firsts) > 1:
            half = len(firsts) // 2
            return np.concatenate(
                [gather(channels, part, count, dtype) for part in (firsts[:half], firsts[half:])]
            )
    return out


class RowSource(Source):
    def __init__(self, finder: Finder, channels: list[Channel], dt: float | None) -> None:
        self.finder = finder
        self.notes = []
        self.order: np.ndarray | None = None  # of the rows, if shots are interleaved
        self.channels = [c.name for c in channels]
        self.paired = [c.paired for c in channels]
        first = channels[0].parts[0]
        self.rows = first.size
        self.original = channels
        self.blanks = first.blanks
        time = metadata.find_times(finder, first)
        shot = finder.find_auxiliary("shot")
        if shot and shot.size != self.rows and not finder.options.shot:
            shot = None
        axis = int(np.argmax(first.shape))
        times = (
            self._column(slice_like_channel(time, first, axis, rising=True), 1) if time else None
        )
        if shot:
            self.offsets = self._offsets_from_labels(shot, times is not None)
        else:
            self.offsets = self._offsets_from_breaks(first, times)
            self.labels = np.arange(len(self.offsets))
        self.lengths = np.diff(self.offsets, append=self.rows)
        check_size(len(self.lengths), self.rows)
        self.columns = [Channel(c.name, [self._sorted(part) for part in c.parts]) for c in channels]
        if time and times is not None:
            times = self._in_order(times)
            ticks = metadata.ticks_per_unit(finder, first, time)
            place = partial(self._time_place, time)
            width = sample_width(times, self.offsets, dt and dt * ticks, place)
            starts = at_rows(times, self.offsets) + usable_origin(time, width, self.notes)
            self.dt = width and width / ticks
            self.starts = starts / ticks
        else:
            self.dt, start, self.stride = metadata.find_clock(finder, first, axis, dt, self.notes)
            self.starts = np.full(len(self.offsets), start, float)
            self.notes += unused.check_skipped(finder, self.offsets, self.rows)
        self.extras = {name: self._per_shot(v) for name, v in finder.per_shot().items()}
        self._check_unused(time is not None, shot is not None)

    def _column(self, variable: Variable, spare: int = 0) -> Array:
        if not self.rows <= variable.size <= self.rows + spare or not variable.is_vector:
            raise InputError(
                f"'{variable.name}' has the shape {variable.shape}, but there are {self.rows} "
                f"samples. Store one value for each sample, or check {named('shape')}."
            )
        column = arrays.squeeze(variable.array)
        return (
            arrays.slice_view(column, [slice(self.rows)]) if variable.size > self.rows else column
        )

    def _in_order(self, column: Array) -> Array:
        if self.order is None:
            return column
        local = self.finder.spool.local(column)
        steps = range(0, self.rows, CHUNK_VALUES)
        return self.finder.spool.store(
            (local[self.order[i : i + CHUNK_VALUES]] for i in steps), column.dtype
        )

    def _sorted(self, variable: Variable) -> Variable:
        return variable.with_array(self._in_order(self._column(variable)))

    def _offsets_from_labels(self, variable: Variable, has_time: bool) -> np.ndarray:
        """The shots' first rows, in the order in which they begin."""
        offsets, values = unused.run_length_encode(self._column(variable))
        labels = as_shot_labels(variable, values)
        if (
            labels.dtype.kind == "U"
            and (is_empty := np.isin(labels, ("", "None", "nan", "NaT"))).any()
        ):
            row = self._describe_row(offsets[np.argmax(is_empty)])
            raise InputError(f"{row} has no shot. Give every row its shot.")
        if offsets[-1] == self.rows - 1 and str(labels[-1]).casefold().rstrip(":") in _TOTALS:
            raise InputError(
                f"{self._describe_row(self.rows - 1)} has the label '{labels[-1]}', so it sums up "
                "the table and is no shot. Remove that row."
            )
        self.labels = labels
        _, first, which = np.unique(labels, return_index=True, return_inverse=True)
        if len(first) == len(labels):
            return offsets
        if not has_time or self.rows > MAX_INTERLEAVED_ROWS:
            again = int(np.argmax(first[which] != np.arange(len(which))))
            raise InputError(
                f"{self._describe_row(offsets[again])}: shot {labels[again]} appears again after "
                "other shots. Sort the rows by shot, or give each shot its own label."
            )
        rank = np.repeat(first[which], np.diff(offsets, append=self.rows))
        self.order = np.argsort(rank, kind="stable")
        self.labels = labels[np.sort(first)]
        return np.searchsorted(rank[self.order], np.sort(first))

    def _offsets_from_breaks(self, channel: Variable, times: Array | None) -> np.ndarray:
        """A shot begins where the metadata or the user says, or after a repeated header."""
        finder = self.finder
        asked = (self.finder.options.shot or "").lower()
        rows, kinds, _ = finder.contents.skipped.T
        may_have_lengths = not finder.contents.is_table or finder.options.lengths
        if may_have_lengths and (lengths := finder.find_auxiliary("lengths")):
            sizes = np.ravel(require_numbers(lengths, "iuf").read_all()).astype(int)
            if sizes.sum() != self.rows or sizes.min() < 1:
                raise InputError(
                    f"the lengths in '{lengths.name}' must be above 0 and add up to the "
                    f"{self.rows} samples, not {sizes.sum()}."
                )
            return np.cumsum(sizes) - sizes
        if asked == NO:
            return np.zeros(1, int)
        if (
            not asked
            and (offsets := metadata.segment_offsets(finder, channel, self.rows)) is not None
        ):
            return offsets
        marks = rows if asked else rows[kinds == HEADER]
        if times is not None and (asked or len(rows)) and self.rows > 2:
            usual = np.median(np.diff(np.asarray(times[:1000], float)))
            jumps = [np.zeros(0, int)]
            backs = [np.zeros(0, int)]
            for start in range(0, self.rows, CHUNK_VALUES):
                steps = np.diff(np.asarray(times[start : start + CHUNK_VALUES + 1], float))
                jumps.append(start + 1 + np.flatnonzero((steps < 0) | (steps > 1.6 * usual)))
                backs.append(start + 1 + np.flatnonzero(steps < 0))
            jumped = np.concatenate(jumps)
            restarts = np.intersect1d(rows, np.concatenate(backs))
            if asked:
                marks = np.union1d(marks, jumped)
            else:
                marks = np.union1d(np.intersect1d(marks, jumped), restarts)
        if len(marks) and not asked:
            self.notes.append(
                f"A new shot starts at {self._describe_row(marks[0])}, and after each such break."
            )
        return np.union1d(0, marks)

    def _check_unused(self, has_time: bool, has_shot: bool) -> None:
        finder = self.finder
        for variable in finder.contents.variables:
            same = variable.size == self.rows and variable.is_vector
            if same and variable.dtype.kind in "Mm" and not has_time:
                finder.roles.setdefault(variable.name, "ignored: a clock")
            if variable.name in finder.roles or not same or variable.dtype.kind not in "iufUS":
                continue
            column = arrays.squeeze(variable.array)
            if not has_shot and not finder.options.shot:
                unused.check_label(variable, column, self.offsets, has_time)
            if has_time or finder.options.time:
                continue
            if unused.is_clock(column := arrays.squeeze(count_from_first(variable).array)):
                unused.check_clock(variable, column, self.offsets)
                finder.roles[variable.name] = unused.role_of_clock(column)

    def _per_shot(self, variable: Variable) -> np.ndarray:
        """From a value for each shot, or from a column that is constant or else empty in a shot."""
        if variable.size != self.rows or self.rows == len(self.offsets):
            whole = np.atleast_1d(variable.read_all())
            whole = as_quantities(variable, whole) if variable.words else whole
            return whole[self.offsets] if len(whole) == self.rows and self.order is None else whole
        starts, values = unused.run_length_encode(self._in_order(self._column(variable)))
        edges = np.union1d(starts, self.offsets)
        values = as_quantities(variable, values)[np.searchsorted(starts, edges, "right") - 1]
        is_text = values.dtype.kind == "U"
        filled = values != "" if is_text else ~np.isnan(values)
        shots = np.searchsorted(self.offsets, edges[filled], "right") - 1
        per_shot = np.full(len(self.offsets), "" if is_text else np.nan, values.dtype)
        per_shot[shots] = values[filled]
        for row in edges[filled][per_shot[shots] != values[filled]][:1]:
            raise InputError(
                f"{self._describe_row(row)}: '{variable.name}' changes within this shot. Give "
                "each shot one value."
            )
        return per_shot

    def _describe_row(self, index: int) -> str:
        row = int(index if self.order is None else self.order[index])
        contents = self.finder.contents
        return f"row {contents.line(row)}" if contents.is_table else f"index {row}"

    def _time_place(self, time: Variable, index: int) -> str:
        why = time.why_missing((index,)) if self.order is None and len(time.shape) == 1 else ""
        row = self._describe_row(index)
        return f"{row} ({why.split('. ')[0]})" if why else row

    def read(self, shots: range, first: np.ndarray, count: int) -> np.ndarray:
        firsts = self.offsets[shots.start : shots.stop] + first
        return gather(self.columns, firsts, count, self.dtype)

    def place(self, shot: int, sample: int, channel: int) -> tuple[str, str]:
        index = int(self.offsets[shot] + sample)
        row = index if self.order is None else int(self.order[index])
        original = self.original[channel]
        why = original.why_missing(tuple(row if n > 1 else 0 for n in original.parts[0].shape))
        return f"{self._describe_row(index)}, column '{original.name}'", why
