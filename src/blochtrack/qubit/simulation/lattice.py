"""A cheaper step for means: a weak scheme whose three-point outcomes lie on a lattice.

A detector of the strength s = dt / tau_meas gets the outcomes y = 0 and ±a with a = √(3s), in place
of a Gaussian. With M = (2 + cosh a) / 3, their probabilities are

    P(0) = 2 / 3M,    P(±a) = (cosh a ± z sinh a) / 6M,

and the state takes the exact Bayes update for that y. This is a true measurement, so the state
stays in the ball and a pure one stays pure. The first five moments of the noise are a Gaussian's,
so smooth means keep the order 2. It needs neither an exponential nor a logarithm.
"""

import math

import numpy as np

from blochtrack.qubit import kernels
from blochtrack.qubit.model import Detector, Setup
from blochtrack.qubit.model.maps import rates
from blochtrack.qubit.simulation.batch import Batch
from blochtrack.qubit.simulation.modulation import needs_engine

# A level is uniform in ±2³¹ spread. Within ±edge the detector clicks, upwards if the level is
# below z. Then (z, p) is mixed by `even` and ±`odd`, and else it is scaled by `quiet`. The
# signal and the sine of the phase back-action take the click's sign.
_RULE = "spread", "edge", "odd", "even", "quiet", "cosine", "sine", "one"
_ROUNDING = 6e-8  # what single precision can do to a step's factors, and in each step alike
_MAX_GROWTH = 60  # of log p in the eight steps until it is normalised; single precision has 88


def can_serve(setup: Setup, dt: float) -> bool:
    """Whether this step applies: no fluorescence, and no dt at which the norm could overflow."""
    return not needs_engine(setup) and all(
        isinstance(d, Detector) and dt <= d.eta * d.tau_meas for d in setup.detectors
    )


def single_precision_bias(setup: Setup, dt: float) -> float:
    """Bound what single precision does to a mean.

    The state forgets a rounding error as it forgets its start. So the errors add up over the
    slowest time scale, which under rare jumps or for a short step is too many steps.
    """
    strengths = [(dt / d.tau_meas, d.eta) for d in setup.detectors if isinstance(d, Detector)]
    growth = 8 * sum(math.sqrt(3 * s) + s / eta / 2 for s, eta in strengths)
    forgotten = rates(setup).slowest * dt
    return _ROUNDING / forgotten if forgotten and growth < _MAX_GROWTH else math.inf


def _outcome_table(stages: np.ndarray, precision: type) -> np.ndarray:
    fields = [*((name, precision) for name in _RULE), ("signal", float)]
    table = np.zeros(len(stages) - 1, fields)
    for k, strength, damping, kappa in stages[:-1][["detector", "strength", "damping", "kappa"]]:
        a = math.sqrt(3 * strength)
        cosh = math.cosh(a)
        sinh = math.sinh(a)
        drawing = (2 + cosh) / sinh / 2**31, cosh / sinh
        mixing = sinh / damping, cosh / damping, 1 / damping
        table[k] = *drawing, *mixing, math.cos(kappa * a), math.sin(kappa * a), 1, a / strength
    return table


class LatticeBatch(Batch):
    """A batch that takes this step on the states and random streams of `batch`."""

    def __init__(self, batch: Batch, is_single: bool = False) -> None:
        vars(self).update(vars(batch), steps=0)
        precision = np.float32 if is_single else np.float64
        lanes = self.state.shape[1]
        self.outcomes = _outcome_table(self.splitting.stages[0], precision)
        words = 8 * math.ceil(len(self.outcomes) / 3)
        self.noise = kernels.empty(words, lanes, dtype=np.uint64)
        self.halves = self.noise.view(np.uint32).reshape(words, 2, lanes)
        self.work = kernels.empty(kernels.P + 1 + len(self.outcomes), lanes, dtype=precision)
        self.work.fill(0)

    def advance(self, states: np.ndarray, record: np.ndarray, every: int = 1) -> None:
        stages, maps = self.splitting
        module = kernels.lattice
        step = (
            module.advance_in_single if self.work.dtype == np.float32 else module.advance_in_double
        )
        source = self.state, self.generator, self.noise, self.halves, self.work
        numbers = stages, maps.astype(self.work.dtype, copy=False), self.outcomes
        step(*source, *numbers, self.steps, every, states, record)
        self.steps += every * len(states)

    @staticmethod
    def outcome_means(strength: float, kappa: float) -> tuple[float, float]:
        a = math.sqrt(3 * strength)
        norm = 2 + math.cosh(a)
        return (2 + math.cos(kappa * a)) / norm, a * math.sinh(a) / (norm * strength)
