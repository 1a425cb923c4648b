"""The setups around a fitted one, among which its record cannot decide.

A fitted value counts as exact once the study sets it, or the user has changed it in the file.
"""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from blochtrack.qubit.config.setups import Case, SetupConfig, make_case
from blochtrack.qubit.config.uncertainty import Uncertainty
from blochtrack.support.errors import InputError
from blochtrack.sweep.config import grids

_LEAST_VARIANCE = 1e-4  # of an eigenvector of the correlation matrix; a tie gives 0
_ROUNDED = 0.1  # of its error; a value that is this near to the fitted one has only been rounded


class Alternative(NamedTuple):
    """A case with another value for a parameter that the record did not determine."""

    name: str
    value: float
    case: Case | None  # None if no setup can have that value with the others as they are


def _add_error(setup: SetupConfig, name: str, value: float, error: float) -> float | None:
    """Move a value on the scale on which it was fitted, where its error is nearly Gaussian."""
    transform = setup.parameters()[name].quantity.transform
    if transform == "rate":
        return value / (1 - error / value) if error < value else None
    return value * math.exp(error / value) if transform == "log" else value + error


class FittedSetup:
    def __init__(
        self, setup: SetupConfig, fit: Uncertainty, eta: float | None, sweep: grids.Sweep
    ) -> None:
        """`eta` and `sweep` only serve to complete a setup that needs them."""
        self.setup = setup
        self.fit = fit
        self.covariance = fit.covariance or {}
        errors = {name: math.sqrt(row[name]) for name, row in self.covariance.items()}
        self.values: dict[str, float] = {}  # those that are still as they were fitted
        try:
            stated = make_case(setup, None, {})
        except InputError:  # such as a noise that was added to the file, and whose size is swept
            stated = make_case(setup, eta, next(grids.settings(sweep)))
        for name in fit.values.keys() & setup.parameters().by_name:
            value = float(grids.label_in(setup, stated, name))
            fitted = math.inf if (number := fit.values[name]) is None else number
            if math.isclose(value, fitted, abs_tol=_ROUNDED * errors.get(name, 0)):
                self.values[name] = value

    def _open_names(self, case: Case, names: list[str]) -> list[str]:
        changes = {key: x for key, x in case.changes.items() if key != "eta" or x is not None}
        names = [name for name in names if name in self.values]
        return [name for name in names if not grids.is_overridden(self.setup, name, changes)]

    def _with_values(self, case: Case, values: dict[str, float | None]) -> Case:
        changes = values | case.changes  # so that a swept angle turns the moved vector
        return replace(make_case(self.setup, changes.pop("eta"), changes), labels=case.labels)

    def _moved(self, case: Case, errors: dict[str, float]) -> Case:
        """A value stays where it is if it would pass a bound, as an efficiency of 1 does."""
        values: dict[str, float | None] = {}
        moved = case
        for name, error in errors.items():
            value = _add_error(self.setup, name, self.values[name], error)
            with suppress(InputError):
                moved = self._with_values(case, values | {name: value})
                values[name] = value
        return moved

    def sigma_points(self, case: Case, skipped: str | None = None) -> list[tuple[Case, Case]]:
        """Move a case by ± one standard error along each principal axis of the correlations.

        The group of names `skipped` stays as it is.
        """
        names = sorted(name for name, row in self.covariance.items() if row[name] > 0)
        table = self.setup.parameters()
        kept = [name for name in self._open_names(case, names) if table[name].group != skipped]
        if not kept:
            return []
        covariance = np.array([[self.covariance[a][b] for b in kept] for a in kept])
        errors = np.sqrt(covariance.diagonal())
        variances, axes = np.linalg.eigh(covariance / np.outer(errors, errors))
        pairs = []
        for variance, axis in zip(variances, axes.T, strict=True):
            if variance > _LEAST_VARIANCE:
                # Rounded and with a fixed sign, so that every machine names the same points.
                axis = np.round(axis * math.sqrt(variance), 6) * np.sign(axis[abs(axis).argmax()])
                up, down = (
                    self._moved(case, dict(zip(kept, shifts.tolist(), strict=True)))
                    for shifts in (axis * errors, -axis * errors)
                )
                pairs.append((up, down))
        return pairs

    def alternatives(self, case: Case) -> list[Alternative]:
        alternatives = []
        for name in self._open_names(case, sorted(self.fit.undetermined)):
            value = self.fit.undetermined[name]
            other = None
            with suppress(InputError):
                other = self._with_values(case, {name: value})
            alternatives.append(Alternative(name, math.inf if value is None else value, other))
        return alternatives

    def without_unknown_eta(self, case: Case) -> Case:
        """Empty the label `eta` where it would name a value that nobody has measured."""
        etas = [f"detectors.{name}.eta" for name in case.setup.names]
        if self._open_names(case, [name for name in etas if name in self.fit.undetermined]):
            return replace(case, labels=case.labels | {"eta": math.nan})
        return case
