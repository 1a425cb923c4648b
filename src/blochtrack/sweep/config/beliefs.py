"""The key `assumed`: what a study's estimators and controllers believe of the setup.

A kind takes it by deriving its config from `BeliefStudy`, and by giving its points the field
`belief: Belief | None`, once for each of `study.beliefs(case)`. A point's trajectories are those of
the true setup, and its estimator is built for `belief.setup`. The columns, the answers, `refine`
and `solve` then follow from `answers/beliefs.py`.
"""

import math
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeGuard

from pydantic import Field, ValidationInfo, field_validator

from blochtrack.qubit.config.fields import Fraction
from blochtrack.qubit.config.setups import Case, describe, label_of
from blochtrack.support.errors import located
from blochtrack.sweep.config import grids
from blochtrack.sweep.config.study import StationaryStudy
from blochtrack.sweep.jobs.job import SetupField

ASSUMED = "assumed."  # before a name, it gives its column
Labels: TypeAlias = dict[str, float | str]


def _is_same(one: float | str, other: float | str) -> bool:
    if isinstance(one, str) or isinstance(other, str):
        return one == other
    return math.isclose(one, other, rel_tol=1e-9)


@dataclass(frozen=True)
class Belief:
    """The true setup with some values replaced."""

    values: tuple[tuple[str, float | tuple[float, ...] | None], ...]  # by the names of a sweep
    setup: SetupField
    is_listed: bool = True  # else it only serves to tell how far off a value may be

    def labels(self) -> Labels:
        return {ASSUMED + name: label_of(name, value) for name, value in self.values}

    def wrong_labels(self, truth: Labels) -> Labels:
        return {key: x for key, x in self.labels().items() if not _is_same(x, truth[key])}


class BeliefStudy(StationaryStudy):
    assumed: dict[str, Any] | list[dict[str, Any]] = Field(
        {}, description="Axes, named as in `sweep` or `eta`: what is believed of the setup."
    )
    tolerated_loss: Fraction = Field(
        0.01, description="The loss of F that still counts as good enough."
    )

    @field_validator("assumed", mode="before")
    @classmethod
    def _assumed(cls, assumed: Any, info: ValidationInfo) -> Any:
        if not info.data.keys() >= {"setup", "sweep"}:
            return {}
        return grids.check_assumed(assumed, info.data["setup"], info.data["sweep"])

    def count_points(self) -> int:
        return super().count_points() * grids.count_settings(self.assumed)

    def count_answers(self) -> int:
        return super().count_answers() * grids.count_settings(self.assumed)

    def numeric_axes(self) -> dict[str, list[Any]]:
        axes = super().numeric_axes()
        for grid in grids.grids_of(self.assumed):
            for name, values in grid.items():
                axes[ASSUMED + name] = [*axes.get(ASSUMED + name, ()), *values]
        return axes

    def true_labels(self, case: Case) -> Labels:
        """Give the true value for each column of `assumed`. It is NaN where there is none."""
        names = grids.swept_keys(self.assumed)
        return {ASSUMED + name: grids.label_in(self.setup, case, name) for name in names}

    def make_belief(self, case: Case, values: dict[str, Any], is_listed: bool = True) -> Belief:
        place = describe({name: label_of(name, value) for name, value in values.items()})
        with located(f"assumed {place}"):
            setup = grids.with_values(self.full_setup(), case, values).setup
        return Belief(tuple(values.items()), setup, is_listed)

    def beliefs(self, case: Case) -> list[Belief | None]:
        """List a case's beliefs, or only None if the study assumes nothing.

        The listed ones come first. A tolerance is that of one value while the others are right. So
        the right belief follows, and each with one wrong value, unless they are listed.
        """
        if not assumes(self):
            return [None]
        truth = self.true_labels(case)
        listed = list(grids.settings(self.assumed))
        single = [
            {name: value}
            for grid in grids.grids_of(self.assumed)
            for name, values in grid.items()
            for value in values
            if not isinstance(value, tuple) and not math.isnan(float(truth[ASSUMED + name]))
        ]
        by_errors: dict[object, Belief] = {}
        for number, values in enumerate([*listed, {}, *single]):
            belief = self.make_belief(case, values, is_listed=number < len(listed))
            by_errors.setdefault(frozenset(belief.wrong_labels(truth).items()), belief)
        return list(by_errors.values())


def assumes(study: object) -> TypeGuard[BeliefStudy]:
    return isinstance(study, BeliefStudy) and bool(grids.swept_keys(study.assumed))
