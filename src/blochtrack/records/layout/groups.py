"""Groups that hold datasets of the same names, as when a file has a group for each qubit."""

from collections import defaultdict
from dataclasses import replace

from blochtrack.errors import InputError
from blochtrack.records.contents import Contents
from blochtrack.records.options import named
from blochtrack.records.paths import natural

GROUP = "group"  # the name under which `select` and `by` know them


def alike(contents: Contents) -> dict[str, str]:
    """Give the outermost groups that are alike, as the path of each by its own name."""
    paths = [] if contents.is_table else [v.name.split("/") for v in contents.variables]
    for depth in range(1, max(map(len, paths), default=0)):
        inside, kinds = defaultdict(set), defaultdict(list)
        for path in (path for path in paths if len(path) > depth):
            inside[tuple(path[:depth])].add(tuple(path[depth:]))
        for group, names in inside.items():
            kinds[group[:-1], frozenset(names)].append(group)
        if len(found := max(kinds.values(), key=len)) > 1:
            return {own[-1]: "/".join(own) for own in sorted(found, key=lambda x: natural(x[-1]))}
    return {}


def are_meant(contents: Contents, name: str) -> bool:
    """Tell whether a name stands for those groups, and for no dataset or dimension."""
    is_taken = any(GROUP in (v.name, *v.dims) for v in contents.variables)
    return name == GROUP and not is_taken and bool(alike(contents))


def only(contents: Contents, label: str) -> Contents:
    """Leave out the datasets of the other groups."""
    if label not in (found := alike(contents)):
        raise InputError(
            f"{named('select')} {GROUP}={label} picks nothing. The groups are {', '.join(found)}."
        )
    others = tuple(f"{path}/" for name, path in found.items() if name != label)
    return replace(
        contents, variables=[v for v in contents.variables if not v.name.startswith(others)]
    )
