"""A cheaper step for means, whose record lies on a lattice.

A detector of the strength s = dt / tau_meas gets the outcomes y = 0 and ±a with a = √(3s), in place
of a Gaussian. With M = (2 + cosh a) / 3, their probabilities are

    P(0) = 2 / 3M,    P(±a) = (cosh a ± z sinh a) / 6M,

and the state takes the exact Bayes update for that y. This is a true measurement, so the state
stays in the ball and a pure one stays pure. The first five moments of the noise are a Gaussian's,
so smooth means keep the order 2. It needs neither an exponential nor a logarithm.
"""

import math

import numpy as np

from blochtrack import kernels
from blochtrack.model import Detector, Setup
from blochtrack.simulation.batch import Batch
from blochtrack.simulation.modulation import needs_engine

# A level is drawn evenly from ±spread / 2. Within ±edge the detector clicks, upwards if the level
# is below z. Then (z, p) is mixed by `even` and ±`odd`, and else it is scaled by `quiet`. The
# signal and the sine of the phase back-action are multiples of ±odd.
_OUTCOMES = np.dtype(
    [
        (name, float)
        for name in ("spread", "edge", "odd", "even", "quiet", "signal", "cosine", "sine")
    ]
)


def can_serve(setup: Setup, dt: float) -> bool:
    """It has no fluorescence, and no step so long that the state's norm could overflow."""
    return not needs_engine(setup) and all(
        isinstance(d, Detector) and dt <= d.eta * d.tau_meas for d in setup.detectors
    )


def _outcomes(stages: np.ndarray) -> np.ndarray:
    table = np.zeros(len(stages) - 1, _OUTCOMES)
    for k, strength, damping, kappa in stages[:-1][["detector", "strength", "damping", "kappa"]]:
        a = math.sqrt(3 * strength)
        cosh, sinh = math.cosh(a), math.sinh(a)
        odd = sinh / damping
        drawing = 2 * (2 + cosh) / sinh, cosh / sinh
        turn = math.cos(kappa * a), math.sin(kappa * a) / odd
        table[k] = *drawing, odd, cosh / damping, 1 / damping, a / strength / odd, *turn
    return table


class LatticeBatch(Batch):
    """A batch that takes this step on the states and random streams of `batch`."""

    def __init__(self, batch: Batch) -> None:
        vars(self).update(vars(batch), steps=0)
        self.outcomes = _outcomes(self.splitting.stages[0])
        words = 8 * math.ceil(len(self.outcomes) / 3)
        self.noise = kernels.empty(words, self.state.shape[1], dtype=np.uint64)

    def advance(self, states: np.ndarray, record: np.ndarray, every: int = 1) -> None:
        source, (stages, maps) = (self.state, self.generator, self.noise), self.splitting
        numbers = stages, maps, self.outcomes
        kernels.lattice.advance_cheaply(*source, *numbers, self.steps, every, states, record)
        self.steps += every * len(states)

    @staticmethod
    def outcome_means(strength: float, kappa: float) -> tuple[float, float]:
        a = math.sqrt(3 * strength)
        norm = 2 + math.cosh(a)
        return (2 + math.cos(kappa * a)) / norm, a * math.sinh(a) / (norm * strength)
