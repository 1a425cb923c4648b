"""How often the intervals of a joint maximum hold the truth, on known hills with a study's noise.

The tests use the same trials.
"""

from itertools import product

from benchmarks.measuring import Ratio
from tests.common.hills import HILLS, trials


def ratios() -> list[Ratio]:
    shares = []
    for kind, count, refines in product(HILLS, (2, 3), (True, False)):
        if refines or count == 2:
            name = f"{kind.__name__} of {count}, {'refined' if refines else 'grid'}"
            held, closed, loss, points = trials(kind, count, refines, 100 if count == 2 else 40)
            print(f"  {name}: both ends {closed:.2f}, loss {loss:.3f}, points {points:.0f}")
            shares.append(Ratio(f"{name}: share held", held, 0.9))
    return shares
