"""Trying a study's own functions on a small input, before any job is planned."""

from collections.abc import Sequence
from typing import TypeVar

from blochtrack.support.errors import located
from blochtrack.support.user_code import Traits
from blochtrack.support.user_code.parameters import check_all_taken
from blochtrack.sweep.config.study import Study
from blochtrack.sweep.config.user_functions import UserCodeStudy
from blochtrack.sweep.registry import KINDS

Item = TypeVar("Item")


def ends(items: Sequence[Item]) -> list[Item]:
    """Pick the first and the last, which are the likeliest to fail and to cost most."""
    return [items[0], items[-1]][: len(items)]


def with_traits(study: Study) -> Study:
    """Run each function, and copy the study with what planning needs to know of them."""
    if not isinstance(study, UserCodeStudy):
        return study
    traits = {}
    with located(f"study '{study.name}'"):
        check_all_taken(study.parameters, study.functions())
        for function in study.functions():
            try_out = KINDS[study.kind].offer("run", "try_out")
            takes = tuple(name for name in study.parameters if function.takes(name))
            variants = study.variants_of(function.with_traits(takes=takes))
            tried = [one for variant in ends(variants) for one in try_out(study, variant)]
            traits[function.code.source] = Traits(*map(max, zip(*tried, strict=True)))
    return study.with_traits(traits)
