"""The true states a latency later, where noise leaves their mean unknown.

Without noise on the state, the master equation carries a state through the latency. With it, copies
of the batch run ahead on the same random numbers. The overlap with an estimate is a smooth function
of their lead, so three leads give it at any latency by Lagrange interpolation.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from blochtrack.qubit.simulation.batch import Batch, buffers
from blochtrack.qubit.simulation.time_grid import MOST_STEPS


def lead_weights(latency: float, dt: float) -> dict[int, float]:
    """Give leads in steps, and their weights. They are even, where the splitting has order 2."""
    pairs = round(latency / dt / 2, 9)
    first = max(round(pairs) - 1, 0)
    x = pairs - first
    weights = (x - 1) * (x - 2) / 2, x * (2 - x), x * (x - 1) / 2
    return {2 * (first + i): weight for i, weight in enumerate(weights) if weight}


def later_states(
    latencies: Iterable[float],
    dt: float,
    detectors: int,
    copy_of_batch: Callable[[], Batch],
    states_of: Callable[[Batch], Iterator[np.ndarray]],
) -> Iterator[dict[float, np.ndarray]]:
    """Yield each latency's counterpart of the blocks that `states_of` a batch gives."""
    weights = {latency: lead_weights(latency, dt) for latency in latencies}
    sources = {}
    for lead in {lead for leads in weights.values() for lead in leads}:
        batch = copy_of_batch()
        state, record = buffers(1, detectors)
        for done in range(0, lead, MOST_STEPS):
            batch.advance(state, record, min(MOST_STEPS, lead - done))
        sources[lead] = states_of(batch)
    while True:
        states = {lead: next(source) for lead, source in sources.items()}
        yield {
            latency: np.sum([weight * states[lead] for lead, weight in leads.items()], axis=0)
            for latency, leads in weights.items()
        }
