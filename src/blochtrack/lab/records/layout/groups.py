"""Datasets that a file holds once for each qubit: in groups, or with its name in theirs."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from blochtrack.lab.records.contents import Contents, Variable
from blochtrack.lab.records.label_spelling import match_label
from blochtrack.lab.records.options import named
from blochtrack.lab.records.paths import natural_sort_key
from blochtrack.support.errors import InputError

GROUP = "group"  # the name under which `select` and `by` know them
_QUBIT = re.compile(r"(q|qb|qubit)\d+", re.IGNORECASE)
Members = dict[Variable, str]  # of a group, each with its name there


def _splits(name: str) -> Iterator[tuple[tuple[int, str], str, str]]:
    """Yield each way to take a label out of a name: its place, the label, and what is left."""
    path, words = name.split("/"), name.split("_")
    for depth in range(len(path) - 1):
        yield (depth, "/".join(path[:depth])), path[depth], "/".join(path[depth + 1 :])
    for i, word in enumerate(words if len(path) == 1 < len(words) else ()):
        if _QUBIT.fullmatch(word):
            yield (0, "_"), word, "_".join(words[:i] + words[i + 1 :])


def parallel_groups(contents: Contents) -> dict[str, Members]:
    """Give the outermost groups that hold datasets of the same names, by their labels."""
    places: dict[tuple[int, str], dict[str, Members]] = defaultdict(lambda: defaultdict(dict))
    for variable in contents.variables:
        for place, label, rest in _splits(variable.name):
            places[place][label][variable] = rest
    for place in sorted(places):
        kinds = defaultdict(list)
        for label, members in places[place].items():
            kinds[frozenset(members.values())].append(label)
        if len(labels := max(kinds.values(), key=len)) > 1:
            return {label: places[place][label] for label in sorted(labels, key=natural_sort_key)}
    return {}


def names_groups(contents: Contents, name: str) -> bool:
    """Tell whether a name stands for those groups, and for no dataset or dimension."""
    if name != GROUP or any(GROUP in (v.name, *v.dims) for v in contents.variables):
        return False
    return bool(parallel_groups(contents))


def select_group(contents: Contents, label: str, keeps_paths: bool = True) -> Contents:
    """Leave out the other groups, and take the label out of the names."""
    groups = parallel_groups(contents)
    if not (is_match := match_label(np.array(list(groups)), label)).any():
        raise InputError(
            f"{named('select')} {GROUP}={label} picks nothing. The groups are {', '.join(groups)}."
        )
    grouped = {variable for members in groups.values() for variable in members}
    selected = [  # the file's attributes go by the paths
        v if keeps_paths and "/" in v.name else replace(v, name=name)
        for v, name in list(groups.values())[np.argmax(is_match)].items()
    ]
    shared = [v for v in contents.variables if v not in grouped]
    return replace(contents, variables=[*shared, *selected], matrix=None)
