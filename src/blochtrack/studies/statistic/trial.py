"""Trying a user's statistic on a few shots."""

import time
from collections.abc import Iterator

from blochtrack.studies.statistic.config import StatisticStudy
from blochtrack.studies.statistic.plan import conditions
from blochtrack.studies.statistic.run import shots_of
from blochtrack.studies.statistic.values import Average
from blochtrack.studies.trials import ends
from blochtrack.user_code import Traits, UserFunction

# Neither is a likely length of a curve, so a result whose axes are swapped is noticed.
_SHOTS = 7, 61


def try_out(study: StatisticStudy, function: UserFunction) -> Iterator[Traits]:
    for _, task, point, place in ends(list(conditions(study, 0))):
        average = Average(function)
        with place():
            for number, wanted in enumerate(_SHOTS):  # the first call may compile
                shots = min(wanted, point.batch(task))
                simulation, start = shots_of(task, point, shots, number), time.perf_counter()
                average.add(function(run=simulation, setup=task.setup), shots)
        nanoseconds = (time.perf_counter() - start) * 1e9 / (shots * point.samples(task))
        variance = float(average.variances.max())
        yield function.traits._replace(nanoseconds=nanoseconds, variance=variance)
