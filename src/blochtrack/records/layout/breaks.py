"""Lines that are skipped amid samples without times. Each could hide a sample or a new shot."""

import numpy as np

from blochtrack.records.contents import COMMENT, EMPTY, HEADER, MARK
from blochtrack.records.layout.names import Finder
from blochtrack.records.option_values import GAPS, NO
from blochtrack.records.options import Undecided, named

_WHAT = {
    HEADER: "repeats the header",
    COMMENT: "is a comment",
    MARK: "is a comment that may stand for a sample or a shot",
    EMPTY: "is empty",
}
_SHORTEST_SHOT = 8  # rows, if the blocks between empty lines differ in length


def _part_shots(skipped: np.ndarray, rows: int) -> bool:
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
    like_shots = len(offsets) == 1 and _part_shots(skipped, rows)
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
