"""Trying a study's own functions on a small input, before any job is planned."""

from collections.abc import Sequence
from typing import TypeVar

from blochtrack.errors import located
from blochtrack.studies.keys.own import OwnCodeStudy
from blochtrack.studies.kinds import KINDS
from blochtrack.user_code import Traits
from blochtrack.user_code.parameters import check_all_taken

Item = TypeVar("Item")


def ends(items: Sequence[Item]) -> list[Item]:
    """Pick the first and the last, which are the likeliest to fail and to cost most."""
    return [items[0], items[-1]][: len(items)]


def try_functions(study: OwnCodeStudy) -> dict[str, Traits]:
    """Run each function, and give what planning needs to know of it, by its digest."""
    try_out, found = KINDS[study.kind].offer("trial", "try_out"), {}
    with located(f"study '{study.name}'"):
        check_all_taken(study.parameters, study.functions())
        for function in study.functions():
            takes = tuple(name for name in study.parameters if function.takes(name))
            variants = study.variants_of(function.knowing(takes=takes))
            tried = [traits for variant in ends(variants) for traits in try_out(study, variant)]
            found[function.digest] = Traits(*map(max, zip(*tried, strict=True)))
    return found
