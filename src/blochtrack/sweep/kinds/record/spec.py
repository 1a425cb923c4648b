"""What a job is told."""

from collections.abc import Sequence
from typing import Literal

from blochtrack.lab.records.options import Reading
from blochtrack.qubit.estimators import refusal
from blochtrack.qubit.model import Setup
from blochtrack.qubit.model.maps import rates
from blochtrack.qubit.simulation.modulation import needs_engine
from blochtrack.support.user_code import UserFunction
from blochtrack.sweep.jobs.job import MethodField, Spec, functions_of
from blochtrack.sweep.kinds.record.simulated import Candidate

FINE = 0.02  # of dt times the fastest rate; up to there `bayes` stands in for `optimal`


class Scored(Spec):
    """A window of the length `tau`, or an algorithm on bins of the width `delta_t`."""

    estimator: MethodField
    tau: float | None = None
    delta_t: float | None = None


class Pass(Spec):
    """One pass over the record."""

    action: Literal["check", "score", "scan"]
    stated: Candidate
    content: str  # changes with the record
    pattern: str | None = None  # the folder or pattern, if the record has several files
    reading: Reading
    method: str | None
    scored: Sequence[Scored] = ()
    candidates: Sequence[Candidate] = ()

    def functions(self) -> list[UserFunction]:
        return [function for point in self.scored for function in functions_of(point)]


def full_filter(setup: Setup, dt: float) -> str:
    fine = needs_engine(setup) or dt * rates(setup).fastest <= FINE
    return "bayes" if fine or refusal("optimal", [setup], [dt]) else "optimal"
