"""Choosing the step and the burn-in, and estimating the work that follows from them.

The bias of a mean is c (f dt)², with f the setup's fastest rate. The bounds on c below are
empirical; `benchmarks/step_bias.py` measures the real bias against them.
"""

import math

import numpy as np

from blochtrack.qubit.model import Setup
from blochtrack.qubit.model.maps import rates
from blochtrack.qubit.simulation.lattice import can_serve, single_precision_bias
from blochtrack.sweep.sampling.task import Task

LEAST_STEPS_PER_BIN = 8  # with fewer, the simulated truth resembles Algorithm 3

# The least run already reaches about this error, and the bias should stay hidden behind it.
_LOOSEST_TARGET = 4e-4
_KINK = {1: 0.26, 2: 0.165, 3: 0.115}  # from the exact mean length of a sum of 8 or more outcomes
_FEWEST_EVENTS = 20
_CHEAPER = 4.0  # the steps with three outcomes that cost as much as a Gaussian one


def round_up(number: float) -> int:
    """The ceiling, but the same for numbers that differ by the rounding of a change of unit."""
    return math.ceil(float(f"{number:.9g}"))


def allowed_bias(task: Task) -> float:
    return min(task.target_stderr, _LOOSEST_TARGET) / 2


def bias_bound(task: Task, dt: float, chosen: float) -> float:
    """Bound the bias of a step, from the one that would have been chosen for the target."""
    return min(allowed_bias(task) * max(dt / chosen, 1) ** 2, 2)


def _longest_step(task: Task, coefficient: float) -> float:
    """Noisy detectors keep the state short, and the bias shrinks with it."""
    r = rates(task.setup)
    if not r.measurement:
        return math.inf  # the drift alone is exact
    size = min(1, math.sqrt(r.measurement / r.fastest))
    return min(math.sqrt(allowed_bias(task) / (coefficient * size)), 0.1) / r.fastest


def _step_for_response(task: Task, width: float) -> float:
    """A low-pass of the time T sees the noise as constant within a step.

    Of the variance in a sum over `width`, that misses the fraction dt² / (24 T width), and never
    more than T / width. F follows a variance by about a third.
    """
    bias = allowed_bias(task)
    time = task.response_time
    return math.sqrt(36 * bias * time * width) if time > 3 * bias * width else math.inf


def _even_steps(interval: float, longest: float, least: int) -> int:
    """The splitting has order 2 after an even number of steps."""
    return max(2 * round_up(interval / longest / 2), least)


def steps_per_interval(task: Task, interval: float) -> int:
    """For the state alone."""
    return _even_steps(interval, task.dt or _longest_step(task, 0.1), 2)


def _longest_in_bin(task: Task, delta_t: float) -> float:
    coefficient = 0.15 + 0.03 / (rates(task.setup).fastest * delta_t)
    return min(_longest_step(task, coefficient), _step_for_response(task, delta_t))


def steps_per_bin(task: Task, delta_t: float) -> int:
    """Count the Gaussian steps in a bin of the width `delta_t`, in the setup's unit of time."""
    return _even_steps(delta_t, task.dt or _longest_in_bin(task, delta_t), LEAST_STEPS_PER_BIN)


def window_step(task: Task, tau: float) -> float:
    """A power of two over the fastest rate, so that similar windows can share trajectories."""
    if task.dt:
        return task.dt
    fastest = rates(task.setup).fastest
    longest = min(_longest_step(task, 0.08 * max(1, 1.7 / math.sqrt(fastest * tau))), tau / 2)
    longest = min(longest, _step_for_response(task, tau / 2))
    return float(2.0 ** -round_up(-math.log2(longest * fastest)) / fastest)


def _lattice_bias_fraction(task: Task, width: float, steps: float) -> float:
    """Of the allowed bias, what the cheaper step adds to an estimate from a sum of that many steps.

    Such a sum lies on a lattice, and its direction has a kink at 0. In d dimensions, that lowers
    F by the fraction c / steps^((d + 1) / 2). Only detectors of similar strength add a dimension.
    """
    setup = task.setup
    if not can_serve(setup, width / steps):
        return math.inf
    axes = np.array([detector.axis for detector in setup.detectors])
    strengths = np.linalg.eigvalsh(axes.T / setup.tau_meas @ axes)
    d = int((strengths > 0.4 * strengths[-1]).sum())
    fidelity = min(math.sqrt(width * rates(setup).measurement), 0.7)  # a bound, where 0 is likely
    return float(_KINK[d] * fidelity / steps ** ((d + 1) / 2) / allowed_bias(task))


def lattice_steps_per_bin(task: Task, delta_t: float) -> int:
    """As many as the cheaper step needs for the same bias, or 0 if it would not be cheaper."""
    usual = steps_per_bin(task, delta_t)
    stop = usual + 1 if task.dt else int(_CHEAPER * usual)
    for count in range(usual, stop, 2 + usual // 100 * 2):
        step_bias = 0.5 if task.dt else (delta_t / count / _longest_in_bin(task, delta_t)) ** 2
        if step_bias + _lattice_bias_fraction(task, delta_t, count) <= 1:
            return count
    return 0


def window_suits_lattice(task: Task, tau: float, dt: float) -> bool:
    """The step's own bias stays within the other half, on windows that are long enough for this."""
    return _lattice_bias_fraction(task, tau, tau / dt) <= 0.5


def learning_time(task: Task, believed: Setup) -> float:
    """The time after which a filter that knows this setup's noise has learnt its path.

    It forgets its prior at least as fast as the noise changes. What it loses by not yet knowing a
    value that never changes falls as 1 / (Γ t), and the average runs over eight burn-ins.
    """
    times = [term.time or math.inf for _, term in believed.terms if term.size]
    fading = math.log(10 / allowed_bias(task)) * max(times, default=0.0) / 2
    return min(fading, 0.06 / allowed_bias(task) / rates(believed.without_noise()).dephasing)


def fewest_trajectories(task: Task, duration: float) -> float:
    """Count the trajectories of that duration which show each rare state of the noise 20 times.

    With fewer, their spread would miss it, and the error would be too small. A state that hardly
    any trajectory meets stays within the allowed bias.
    """
    probabilities = [
        min(term.share, 1 - term.share) * (1 + duration * term.rate)
        for _, term in task.setup.terms
        if term.share and term.size
    ]
    if leakage := task.setup.leakage:
        probabilities.append(leakage.rate / 2 * (duration + (leakage.time or 0)))
    rarest = min((p for p in probabilities if p > allowed_bias(task)), default=math.inf)
    return _FEWEST_EVENTS / min(rarest, 1) / task.shards if rarest < math.inf else 0.0


def burn_in(task: Task, memory: float) -> float:
    """The time after which the start has faded to a tenth of the allowed bias.

    `memory` is the time in which the estimator forgets.
    """
    dark = max(task.setup.cavity.start, 0) if task.setup.cavity else 0
    return dark + math.log(10 / allowed_bias(task)) * (1 / rates(task.setup).slowest + memory)


def suits_single_precision(task: Task, dt: float) -> bool:
    """Whether the cheaper step's rounding then stays below an eighth of the allowed bias."""
    return single_precision_bias(task.setup, dt) < allowed_bias(task) / 8
