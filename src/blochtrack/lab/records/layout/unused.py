"""What an unused column or a skipped line says of the samples, so that it is not overlooked."""

import re

import numpy as np

from blochtrack.lab.records.arrays import CHUNK_VALUES, Array, iter_chunks
from blochtrack.lab.records.contents import (
    COMMENT,
    EMPTY,
    HEADER,
    MARK,
    MAX_SHOTS,
    Variable,
    check_size,
)
from blochtrack.lab.records.layout.names import Finder
from blochtrack.lab.records.layout.timing import sample_width
from blochtrack.lab.records.option_values import GAPS, NO
from blochtrack.lab.records.options import Undecided, named
from blochtrack.support.errors import InputError

_WHAT = {
    HEADER: "repeats the header",
    COMMENT: "is a comment",
    MARK: "is a comment that may stand for a sample or a shot",
    EMPTY: "is empty",
}
_SHORTEST_SHOT = 8  # rows, if the blocks between empty lines differ in length
_LABEL = re.compile(  # one word of a name
    r"id|(n|i|k|num|sub|single)?"
    r"(shot|run|rep(eat|etition|licate|lica)?|trace|seg(ment)?|trial|chunk|sweep|frame|channel)"
    r"s?(id|idx|ind|index|n|no|nr|num|number|count|counter|label|name)?",
    re.IGNORECASE,
)
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")  # also of shotNumber
TIME_LIKE = re.compile(r"time|clock|tick|(^|/)t(list|s|[\W_]|$)", re.IGNORECASE)
_HEAD = 20_000


def run_length_encode(column: Array, most: int = 4 * MAX_SHOTS) -> tuple[np.ndarray, np.ndarray]:
    """The first row and the value of each run of equal values. It stops once it has `most`."""
    starts = []
    values = []
    done = 0
    last = None
    for piece in iter_chunks(column):
        bits = piece.view(f"u{piece.itemsize}") if piece.dtype.kind == "f" else piece  # for words
        changes = np.flatnonzero(np.append(last is None or bits[0] != last, bits[1:] != bits[:-1]))
        starts.append(done + changes)
        values.append(piece[changes])
        done = done + len(piece)
        last = bits[-1]
        if sum(map(len, starts)) >= most:
            check_size(most // 4 + 1, 0)
            break
    return np.concatenate(starts), np.concatenate(values)


def is_clock(column: Array) -> bool:
    """Whether most of its first steps are equal and forward."""
    if column.dtype.kind not in "iuf" or len(column.shape) != 1 or column.shape[0] < 5:
        return False
    steps = np.diff(np.asarray(column[:_HEAD], float))
    if not np.isfinite(steps).all() or (usual := np.median(steps)) <= 0:
        return False
    return bool(np.mean(np.abs(steps / usual - 1) < 0.35) > 0.7 and np.mean(steps > 0) > 0.74)


def counts_rows(column: Array) -> bool:
    head = np.asarray(column[:1000].real, float)
    return len(head) > 4 and head[0] in (0, 1) and bool((np.diff(head) == 1).all())


def role_of_clock(column: Array) -> str:
    return "ignored: it counts the rows" if counts_rows(column) else "ignored: an even clock"


def is_no_signal(variable: Variable) -> bool:
    """Whether its first values are all equal, or only ever rise, as clocks and counters do."""
    if not variable.is_numeric or not variable.shape or not variable.size:
        return True
    if variable.size > 64 * CHUNK_VALUES:  # not worth unpacking
        return False
    head = next(iter_chunks(variable.array))[:_HEAD]
    if len(head := head[~np.isnan(head)]) < 5:
        return not len(head)
    rises = False
    if variable.is_vector and head.dtype.kind != "c":
        rises = is_clock(head) or (len(head) > 8 and bool((head[1:] >= head[:-1]).all()))
    return rises or bool((head == head[0]).all())


def is_label(variable: Variable, column: Array, has_time: bool = False) -> bool:
    """Whether it holds for a while and then moves on, as the labels of shots do, or takes turns.

    Where a clock runs on evenly, a quantity that just changes in steps is likelier a setting.
    """
    rows = column.shape[0]
    hinted = any(map(_LABEL.fullmatch, _WORD.findall(variable.name)))
    starts, values = run_length_encode(column, min(rows, CHUNK_VALUES * 4))
    keys = values.view(np.uint64) if variable.words and variable.is_text else values
    _, codes = np.unique(keys, return_inverse=True)
    if len(starts) < 2 or 2 * len(starts) > starts[-1] + rows / len(starts):
        period = int(codes.max()) + 1
        is_periodic = 1 < period <= len(codes) // 2 and (codes[period:] == codes[:-period]).all()
        return hinted and bool(is_periodic)
    if hinted:
        return True
    once = codes.max() + 1 == len(codes) and np.diff(starts, append=rows).min() > 1
    if variable.is_text or values.dtype.kind not in "iuf":
        return bool(once and len(starts) > 1 + has_time)
    steps = np.diff(values.astype(float))
    if (steps == 1).all() or has_time:
        return bool((steps == 1).all() and len(starts) > 1 + has_time)
    return len(starts) > 2 and bool((steps > 0).all() or (once and np.ptp(np.diff(starts)) == 0))


def check_label(variable: Variable, column: Array, offsets: np.ndarray, has_time: bool) -> None:
    if (
        is_label(variable, column, has_time)
        and not np.isin(run_length_encode(column)[0], offsets).all()
    ):
        raise Undecided(
            f"'{variable.name}' changes in steps, as the labels of shots do. Give {named('shot')} "
            f"as '{variable.name}', or as no if all rows are one shot.",
            [{"shot": variable.name}, {"shot": NO}],
        )


def check_clock(variable: Variable, column: Array, offsets: np.ndarray) -> None:
    """An even clock changes nothing. One with a gap or a restart would."""
    try:
        sample_width(column, offsets, None, lambda row: f"sample {row + 1}")
    except InputError as error:
        fault = str(error).split(". ")[0]
        if "uneven" in fault and not TIME_LIKE.search(variable.name):
            return  # some other quantity that rises smoothly
        as_time = [] if counts_rows(column[:5]) else [{"time": variable.name}]
        raise Undecided(
            f"'{variable.name}' looks like a clock, and is not even ({fault}). Give "
            f"{named('time')} as '{variable.name}', or as no to ignore it.",
            [*as_time, {"time": NO}],
        ) from None


def _separate_shots(skipped: np.ndarray, rows: int) -> bool:
    """Whether the lines part blocks of equal length, or are the empty lines between long ones."""
    blocks = np.diff(np.unique(skipped[:, 0]), prepend=0, append=rows)
    is_empty = (skipped[:, 1] == EMPTY).all()
    if len(blocks) <= 1 + is_empty:
        return False
    whole = blocks[:-1] if len(blocks) > 2 and blocks[-1] < blocks[0] else blocks  # a run may stop
    return bool(
        (whole.min() > 1 and not np.ptp(whole)) or (is_empty and blocks.min() >= _SHORTEST_SHOT)
    )


def check_skipped(finder: Finder, offsets: np.ndarray, rows: int) -> list[str]:
    """A note, or an error if the file suggests another reading. Shots begin at `offsets`."""
    skipped = finder.contents.skipped
    skipped = skipped[~np.isin(skipped[:, 0], offsets)]
    if finder.declines("shot") or not len(skipped):
        return []
    like_shots = len(offsets) == 1 and _separate_shots(skipped, rows)
    for _, kind, line in skipped[np.isin(skipped[:, 1], (HEADER, MARK)) | like_shots][:1]:
        remedy = f"Give {named('shot')} as gaps if a new shot starts there, or as no to read on."
        if "shot" in finder.roles.values():
            remedy = "Remove it, or add a column t."
        raise Undecided(
            f"row {line} {_WHAT[kind]}, in the midst of samples without times. {remedy}",
            [{"shot": GAPS}, {"shot": NO}],
        )
    what = "empty rows" if (skipped[:, 1] == EMPTY).all() else "comments"
    return [
        f"Skipped {what} between samples, first at row {skipped[0, 2]}. If they stand for missing "
        "samples or start a new shot, the states after them are wrong: add a column t, or give "
        f"{named('shot')} as gaps."
    ]
