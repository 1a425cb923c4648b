"""Single samples that show the other level although the qubit stays, and so pass for jumps."""

from collections.abc import Iterator
from itertools import product

from blochtrack.lab.fit.diagnosis import harm
from blochtrack.lab.fit.diagnosis.diagnostics import Diagnostics
from blochtrack.lab.fit.diagnosis.extensions.extension import Extension, Remedy
from blochtrack.lab.fit.estimation.search import SMALL
from blochtrack.lab.fit.estimation.significance import net_gain
from blochtrack.lab.likelihood.evaluation import rank_by_likelihood

_CHANCES, _LONGER = (0.002, 0.01, 0.05), (1.3, 4, 16)  # to start from, with so many times the T1
_WEAK = 1.5  # of the noise; from there on a wrong sample looks like any other


def propose(d: Diagnostics) -> Iterator[Extension]:
    """Take a finite step, since the narrow fit has shortened T1 to make up for such samples."""
    if not (d.origin and d.can_have_other_noise and d.can_free("mapping_error")):
        return
    problem, model, _ = d.origin
    if d.noise[0] > _WEAK or model.emission.mapping_error or problem.rings_up or not model.setup.t1:
        return
    t1 = problem.table["t1"]
    chance = problem.table["mapping_error"]
    data = problem.data(SMALL, model)
    bases = [model, model.with_orders([0])] if model.order else [model]
    starts = [
        base.with_values({chance: probability, t1: factor * model.value(t1)})
        for base, probability, factor in product(bases, _CHANCES, _LONGER)
    ]
    ranked = rank_by_likelihood(data, [model, *starts], lambda start: start, model.history)
    best, start = ranked[0]
    [present] = (total for total, other in ranked if other is model)
    if gain := net_gain(best - present, data.count, 1, len(starts)):
        seen = f"Single samples of {d.names([0])} show the other level, although the qubit stays."
        size = harm.of_a_value(start.value(t1) / model.value(t1) - 1, 1, 0)
        remedy = Remedy("samples that show the wrong level", {"free": ["mapping_error"]})
        yield Extension("mapping_error", seen, "That shortens t1.", gain, size, (remedy,))
