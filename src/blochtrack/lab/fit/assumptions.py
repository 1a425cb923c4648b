"""What a fit has assumed, what its values therefore include, and where that is in doubt."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from blochtrack.lab.findings import Finding
from blochtrack.lab.fit.diagnosis import harm
from blochtrack.lab.fit.diagnosis.diagnostics import Diagnostics
from blochtrack.lab.fit.diagnosis.extensions import values
from blochtrack.lab.fit.estimation.candidates import DEPENDENT
from blochtrack.lab.fit.estimation.problem import Problem
from blochtrack.lab.fit.estimation.score_tests import ScoreStatistic
from blochtrack.lab.likelihood.emissions import Bits, Counts
from blochtrack.lab.likelihood.model import Model
from blochtrack.qubit.model import Detector
from blochtrack.qubit.parameters import Parameters

_RARELY_WRONG = 0.1  # of the labels or the outcomes; more of them point to another fault
_ETA_MATTERS = 0.02  # in the claimed fidelity
_VAGUE_ETA = 0.25  # a record that cannot tell this from 1 has not tested eta


class Assumptions:
    """The score statistics are those of what the model has left at its default."""

    def __init__(
        self, problem: Problem, model: Model, statistics: Mapping[Any, ScoreStatistic]
    ) -> None:
        self.problem = problem
        self.model = model
        self.statistics = statistics
        table = problem.table
        void = [
            dependent
            for key, dependent in DEPENDENT.items()
            if model.value(table[key]) in (0, math.inf)
        ]
        held = problem.optional.without([*problem.free, *table.of_parts("noise", "leakage")])
        self.held = Parameters(row for row in held if row.key not in void)
        self.untested = self.held.among(values.untested(statistics))

    def _describe_what_is_included(self) -> Iterator[str]:
        """Say which of the values at their defaults the reported ones include."""
        problem = self.problem
        detectors = self.model.setup.detectors
        etas = problem.free.where("eta")
        if names := [row.name for row in etas if isinstance(detectors[row.indices[0]], Detector)]:
            yield (
                f"{', '.join(names)} includes all dephasing that the setup does not state, and so "
                "is a lower limit for the amplifier's efficiency."
            )
        rivals = {
            row: [
                rival
                for key in (row, values.Step(row))
                for rival in (self.statistics[key].rivals if key in self.statistics else ())
            ]
            for row in self.held
        }
        if (detuning := problem.table["rabi.z"]) in self.untested and not problem.is_qnd:
            rivals[detuning] += etas  # the score is blind at resonance
        if fitted := problem.free.among(rival for each in rivals.values() for rival in each):
            names = [row.name for row in rivals if rivals[row]]
            yield (
                f"The errors of {' and '.join(fitted.by_name)} assume the default for "
                f"{' and '.join(names)}. To allow for other values, free {','.join(names)}."
            )

    def notes(self) -> Iterator[str]:
        """Say what was freed, what the record could not test, and what the emission is."""
        if freed := self.problem.freed:
            yield f"Freed {', '.join(freed.by_name)}."
        names = {
            "initial" if row.key == "initial" else row.name: None
            for row in self.untested
            if row.component in (None, 2)
        }
        if names:
            yield f"The record cannot test {', '.join(names)}."
        yield from self._describe_what_is_included()
        emission = self.model.emission
        if not emission.is_discrete:
            return
        scale = self.model.scale(self.problem.record.dt)
        order = slice(None, None, round(float(self.model.setup.detectors[0].axis[2])))
        if isinstance(emission, Bits):
            low, high = np.exp(emission.log_probabilities(scale)[[1, 0], [0, 1]])[order]
            yield f"A readout errs with the rate {low:.3g} at z = -1 and {high:.3g} at z = +1."
        if isinstance(emission, Counts):
            low, high = emission.means(scale)[order]
            yield (
                f"The values are counts, with the means {low:.3g} at z = -1 and {high:.3g} at "
                "z = +1."
            )

    def findings(self, d: Diagnostics) -> Iterator[Finding]:
        """Report an untested eta that matters, labels that err often, and checks that are off."""
        if etas := self.untested.where("eta"):
            other = replace(d, setup=self.model.with_values(dict.fromkeys(etas, _VAGUE_ETA)).setup)
            if (
                loss := harm.overconfidence(d.states[d.valid], other.states[d.valid])
            ) > _ETA_MATTERS:
                message = (
                    f"The record cannot test {', '.join(etas.by_name)}, which was left at its "
                    f"default. If it were {_VAGUE_ETA}, the fidelity would be {loss:.2f} lower "
                    "than claimed. State it in the guess."
                )
                yield Finding("undetermined", message)
        for row in self.problem.freed.of_parts("labels"):
            chance = self.model.value(row)
            if row.key != "outcome_asymmetry" and chance > _RARELY_WRONG:
                message = (
                    f"The fit needs {row.name} = {chance:.2g}, which is high for a label. Check "
                    "the labels and their axis, or state that error if you know it."
                )
                yield Finding("outcomes" if row.key == "outcome_error" else "contradicted", message)
        if not d.is_exact and d.origin:
            message = (
                f"Samples of the width {d.dt:.3g} are too wide to look for technical noise, so "
                "nothing shows that the values are free of it. Use narrower samples."
            )
            yield Finding("coarse_samples", message)
