"""Estimates of time, in seconds on one core. `benchmarks/estimates.py` checks them."""

from collections.abc import Sequence

from blochtrack.model import Detector, Setup

NANOSECOND = 1e-9


def step(setup: Setup) -> float:
    """Of one trajectory."""
    axes = [d.axis for d in setup.detectors]
    maps = 2 * bool(any(setup.rabi) or setup.t1 or setup.t_phi or setup.pulses)
    maps += sum(max(map(abs, axis)) < 1 for axis in axes)  # type: ignore[arg-type]
    turns = sum(bool(d.phase_backaction) or not isinstance(d, Detector) for d in setup.detectors)
    return NANOSECOND * (0.5 + 2.2 * len(axes) + 0.5 * maps + 1.3 * turns)


def simulating(setup: Setup, steps: float, samples: float) -> float:
    return steps * step(setup) + samples * NANOSECOND * (8 + 6 * len(setup.detectors))


def fitting(setup: Setup, free: Sequence[str], samples: float) -> float:
    detectors = len(setup.detectors)
    return 2.0 + 0.3 * len(free) + samples * NANOSECOND * 25 * detectors * (len(free) + 2)
