"""The config's `sweep`: a grid of axes or a list of such grids, and the cases that it makes."""

import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from itertools import combinations, product
from typing import Any, TypeAlias

from blochtrack.qubit.config import fields
from blochtrack.qubit.config.setups import Case, SetupConfig, describe, label_of, make_case
from blochtrack.qubit.model import Detector, Fluorescence
from blochtrack.qubit.parameters import Parameter
from blochtrack.support import checks
from blochtrack.support.errors import InputError, located, suggest

Grid: TypeAlias = dict[str, list[Any]]
Sweep: TypeAlias = Grid | list[Grid]


def grids_of(sweep: Sweep) -> list[Grid]:
    return sweep if isinstance(sweep, list) else [sweep]


def swept_keys(sweep: Sweep) -> list[str]:
    return list(dict.fromkeys(key for grid in grids_of(sweep) for key in grid))


def count_settings(sweep: Sweep) -> int:
    return sum(math.prod(map(len, grid.values())) for grid in grids_of(sweep))


def _axis_checks(setup: SetupConfig) -> dict[str, checks.Check]:
    """Give every key that a sweep may have, with the check of its axis."""
    names = setup.names()

    def subset(key: str, value: Any) -> tuple[str, ...]:
        chosen = [str(name) for name in (value if isinstance(value, list | tuple) else [value])]
        for name in chosen:
            if name not in names:
                raise InputError(f"{key} names no detector '{name}'. {suggest(name, names)}")
        return tuple(name for name in names if name in chosen)

    def axis(row: Parameter) -> checks.Check:
        if row.angle:
            return fields.axis(checks.angle)
        if row.component is not None:
            return fields.axis(checks.finite)
        return fields.axis(row.quantity.check, numeric=not row.quantity.is_vector)

    axes = {row.name: axis(row) for row in setup.parameters()}
    return axes | {"detectors": fields.axis(subset, numeric=False)}


def _set_the_same(a: Parameter, b: Parameter) -> bool:
    if {a.key, b.key} == {"tau_meas", "dephasing"}:
        return a.is_common == b.is_common and a.indices == b.indices
    if a.part == b.part == "noise":
        return (a.indices, a.key) == (b.indices, b.key)
    if a.group and a.group == b.group:
        return bool(a.angle) != bool(b.angle)
    return a.name == b.group or b.name == a.group


def _stated_vector(setup: SetupConfig, row: Parameter) -> checks.Vector:
    parts: Any = {"qubit": [setup], "detector": setup.detectors, "pulse": setup.pulses}
    return getattr(parts[row.part][row.indices[0]], row.key) or (0.0, 0.0, 0.0)


def _check_grid(grid: Any, setup: SetupConfig, valid: dict[str, checks.Check]) -> Grid:
    for key in map(str, grid if isinstance(grid, dict) else ()):
        if key.startswith(("noise.", "leakage.")) and key not in valid:
            stated = ", ".join(name for name in valid if name.startswith(("noise.", "leakage.")))
            raise InputError(
                f"{key} names nothing in the setup's noise or leakage. State the term there "
                f"first, as in noise: {{rabi.z: {{size: 0.5, time: 20}}}}."
                + (f" So far it has: {stated}." if stated else "")
            )
    fields.check_keys(grid, valid)
    rows = [row for row in setup.parameters() if row.name in grid]
    for a, b in combinations(rows, 2):
        if _set_the_same(a, b):
            raise InputError(f"{b.name} and {a.name} set the same number. Keep one of them.")
    for row in rows:
        if row.is_common and all(d.kind == Fluorescence.kind for d in setup.detectors):
            raise InputError(f"{row.name} is for dispersive detectors, and there is none.")
        is_alone = row.angle == "phi" and f"{row.group}.theta" not in grid
        if is_alone and not any(_stated_vector(setup, row)[:2]):
            raise InputError(
                f"{row.name} turns {row.group} about z, but it has no part across z. Give "
                f"{row.group}.theta too."
            )
    return {key: valid[key](key, values) for key, values in grid.items()}


def _check_grids(key: str, given: Any, check_grid: Callable[[Any], Grid]) -> Sweep:
    with located(key):
        if not isinstance(given, list | tuple):
            return check_grid(given)
        if not given:
            raise InputError("the list is empty. Give a grid, as in `- {t1: [20, 40]}`.")
        grids = []
        for number, grid in enumerate(given, 1):
            with located(f"entry {number}"):
                grids.append(check_grid(grid))
        return grids


def check_sweep(sweep: Any, setup: SetupConfig) -> Sweep:
    def check_grid(grid: Any) -> Grid:
        if isinstance(grid, dict) and "eta" in grid:
            raise InputError(
                "eta is a key of the study, beside sweep. Move it there, or sweep one detector's "
                "own, as in detectors.uz.eta."
            )
        return _check_grid(grid, setup, _axis_checks(setup))

    return _check_grids("sweep", sweep, check_grid)


def check_assumed(assumed: Any, setup: SetupConfig, sweep: Sweep) -> Sweep:
    """Check grids of beliefs. They take `eta`, and all names of a sweep that an estimator uses."""
    valid = {"eta": fields.axis(checks.efficiency)} | _axis_checks(setup)

    def check_grid(grid: Any) -> Grid:
        for name in map(str, grid if isinstance(grid, dict) else ()):
            vector, _, part = name.rpartition(".")
            if name == "detectors":
                raise InputError("an estimator sees which detectors there are. Sweep detectors.")
            if name.split(".")[0] == "initial":
                raise InputError(f"{name} is forgotten in a stationary state. Remove it.")
            if part in ("x", "y", "z") and f"{vector}.phi" in swept_keys(sweep):
                raise InputError(
                    f"{name} is a component of a vector that sweep turns by {vector}.phi. Use "
                    "angles in both, or components in both."
                )
        return _check_grid(grid, setup, valid)

    return _check_grids("assumed", assumed, check_grid)


def _detector_value(setup: SetupConfig, case: Case, k: int, key: str) -> Any:
    name = setup.names()[k]
    if name not in case.setup.names:
        return math.nan
    index = case.setup.names.index(name)
    detector = case.setup.detectors[index]
    tau_meas = case.setup.tau_meas[index]
    if key == "tau_meas":
        return tau_meas
    if key == "dephasing" and isinstance(detector, Detector):
        return float(f"{1 / (2 * detector.eta * tau_meas):.12g}")
    stated = getattr(setup.detectors[k], key)
    return getattr(detector, key, math.nan if stated is None else stated)


def _value_in(setup: SetupConfig, case: Case, key: str) -> Any:
    """Look up what a key is in a case whose grid does not name it. NaN means that it has none."""
    if key == "detectors":
        return tuple(case.setup.names)
    row = setup.parameters()[key]
    if row.is_common:
        kept = [k for k in row.indices if setup.detectors[k].kind != Fluorescence.kind]
        values = {_detector_value(setup, case, k, key) for k in kept}
        return values.pop() if len(values) == 1 else math.nan
    [index] = row.indices
    if row.part == "detector":
        value = _detector_value(setup, case, index, row.key)
    elif row.part == "cavity":
        value = getattr(case.setup.cavity, row.key, math.nan)
    elif row.part == "noise":
        terms = [term for terms in setup.noise.values() for term in terms]
        value = getattr(terms[index], row.key)
        value = 0.5 if value is None and row.key == "share" else value
    elif row.part == "leakage":
        value = getattr(case.setup.leakage, row.key)
    elif row.part == "pulse":
        value = getattr(case.setup.pulses[index], row.key)
    else:
        value = getattr(case if row.key == "initial" else case.setup, row.key)
    if not isinstance(value, tuple):
        return value
    if row.angle:
        x, y, z = value
        return math.atan2(y, x) if row.angle == "phi" else math.atan2(math.hypot(x, y), z)
    return value if row.component is None else value[row.component]


def label_in(setup: SetupConfig, case: Case, key: str) -> float | str:
    """Give what a key is in a case, as its column would have it."""
    if key in case.labels:
        return case.labels[key]
    row = setup.parameters()[key]
    is_swept = any(name.startswith(row.group) for name in case.labels)
    if row.key == "axis" and row.component is not None and not is_swept:
        return _stated_vector(setup, row)[row.component]  # the case's is normalised
    return label_of(key, _value_in(setup, case, key))


def _overrides(row: Parameter, other: Parameter) -> bool:
    """Whether a value for one row leaves nothing of a value for another."""
    if row.name in (other.name, other.group):
        return True
    keys = {row.key, other.key}
    is_same_number = len(keys) == 1 or keys == {"tau_meas", "dephasing"}
    is_scalar = row.part == other.part in ("detector", "noise") and "axis" not in keys
    return is_same_number and is_scalar and set(other.indices) <= set(row.indices)


def is_overridden(setup: SetupConfig, name: str, keys: Collection[str]) -> bool:
    """Whether values for these keys, which may include `eta`, leave nothing of one for a name."""
    table = setup.parameters()
    if name not in table.by_name:
        return name in keys
    if "eta" in keys and table[name].key in ("eta", "gamma"):
        return True
    return any(_overrides(table[key], table[name]) for key in keys if key in table.by_name)


def with_values(setup: SetupConfig, case: Case, values: dict[str, Any]) -> Case:
    """Make a case with further values, which override those of its sweep and its `eta`."""
    kept = {name: x for name, x in case.changes.items() if not is_overridden(setup, name, values)}
    changes = kept | values
    return make_case(setup, changes.pop("eta"), changes)


def settings(sweep: Sweep) -> Iterator[dict[str, Any]]:
    for grid in grids_of(sweep):
        yield from (dict(zip(grid, values, strict=True)) for values in product(*grid.values()))


def make_cases(setup: SetupConfig, etas: list[float] | None, sweep: Sweep) -> list[Case]:
    """Make a case for each eta and point of the sweep. One that grids share counts once."""
    cases: dict[object, Case] = {}
    keys = swept_keys(sweep)
    for eta, changes in product(etas[::-1] if etas else [None], settings(sweep)):
        point = ({"eta": eta} if eta else {}) | {k: label_of(k, v) for k, v in changes.items()}
        with located(f"setup at {describe(point)}" if point else "setup"):
            case = make_case(setup, eta, changes)
        labels = {"eta": case.labels["eta"]}
        for key in keys:
            value = changes[key] if key in changes else _value_in(setup, case, key)
            labels[key] = label_of(key, value)
        cases.setdefault((repr(labels), case.setup, case.initial), replace(case, labels=labels))
    return list(cases.values())
