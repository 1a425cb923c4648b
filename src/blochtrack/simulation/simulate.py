"""`simulate`: trajectories and their records."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from blochtrack import checks, kernels, wording
from blochtrack.errors import InputError
from blochtrack.model import Setup, check_setup
from blochtrack.simulation.batch import Batch, buffers, copy_to_shots, in_lanes
from blochtrack.simulation.splitting import split

MAX_STEPS = 1e13  # over all shots: half a day on one core
_BLOCK_SAMPLES = 64
_BLOCK_STEPS = 2**20  # a kernel call cannot be interrupted, so it has to end within a second


@dataclass(frozen=True, repr=False, eq=False)
class Simulation:
    """The result of `simulate`.

    Attributes:
        times: (n + 1,)
        states: (shots, n + 1, 3), the Bloch vectors at `times`.
        record: (shots, n, detectors), the mean signal between saved times.
    """

    times: np.ndarray
    states: np.ndarray
    record: np.ndarray

    def __repr__(self) -> str:
        shots, samples, detectors = self.record.shape
        return (
            f"Simulation({shots} shots, {samples} samples of {detectors} detectors, "
            f"t = 0 to {self.times[-1]:g})"
        )


def simulate(
    setup: Setup,
    t_max: float,
    dt: float,
    *,
    shots: int = 1,
    seed: int | None = None,
    initial: Sequence[float] | np.ndarray = (0, 0, 0),
    save_every: int = 1,
) -> Simulation:
    """Simulate the state and the record u = n·r + √tau_meas ξ of each detector.

    The error of any mean is of order dt², and the state stays in the Bloch ball at any dt.

    Args:
        t_max: the end. If dt does not divide it, the last step is shorter.
        dt: the step. It should resolve eta * tau_meas and the drive.
        shots: the number of trajectories. Asking for more leaves the first ones unchanged.
        seed: a whole number, or None for a fresh one.
        initial: the Bloch vector at t = 0, or an array (shots, 3).
        save_every: the steps between saved states. The final state is always saved.

    >>> simulate(Setup.isotropic(eta=0.5), t_max=5, dt=0.01, shots=10, seed=1, save_every=50)
    Simulation(10 shots, 10 samples of 3 detectors, t = 0 to 5)
    """
    check_setup(setup)
    t_max, dt = checks.positive("t_max", t_max), checks.positive("dt", dt)
    shots, every = checks.whole("shots", shots), checks.whole("save_every", save_every)
    seed = checks.whole("seed", np.random.SeedSequence().entropy if seed is None else seed, 0)

    ratio = t_max / dt
    whole_steps = math.floor(ratio * (1 + 1e-12))
    rest = t_max - whole_steps * dt if ratio - whole_steps > 1e-12 * ratio else 0.0
    samples = -(-(whole_steps + (rest > 0)) // every)
    count = len(setup.detectors)
    checks.fits_in_memory(
        f"The output of {shots} shots with {samples + 1:.6g} saved times",
        8.0 * (samples + 1) * (shots * (3 + count) + 1),
        "Raise save_every, or lower shots or t_max.",
    )
    if (steps := ratio * max(shots, kernels.WIDTH)) > MAX_STEPS:
        raise InputError(
            f"{shots} shots of t_max / dt = {ratio:.3g} steps cost as much as "
            f"{wording.past(steps, 'steps', MAX_STEPS)}. Raise dt, or lower shots or t_max."
        )

    start = checks.bloch_vectors("initial", initial, shots)
    times = np.append(np.arange(samples) * float(every) * dt, t_max)
    run = Simulation(times, np.empty((shots, samples + 1, 3)), np.empty((shots, samples, count)))
    run.states[:, 0] = start
    splitting = split(setup, dt)
    last_step = split(setup, rest) if rest else None
    for first in range(0, shots, kernels.LANES):
        states = run.states[first : first + kernels.LANES, 1:]
        record = run.record[first : first + kernels.LANES]
        batch = Batch(splitting, in_lanes(start[first : first + kernels.LANES]), (seed, first))
        regular = whole_steps // every
        _fill(batch, every, states[:, :regular], record[:, :regular])
        if regular < samples:
            states, record = states[:, regular:], record[:, regular:]
            left = whole_steps % every
            record[:] = 0
            if left:
                _fill(batch, left, states, record)
            if last_step:
                batch.splitting, earlier = last_step, record * (left * dt)
                _fill(batch, 1, states, record)
                record[:] = (earlier + record * rest) / (left * dt + rest)
    return run


def _fill(batch: Batch, every: int, states: np.ndarray, record: np.ndarray) -> None:
    """Advance by `every` steps for each sample of states[shot, sample] and record[shot, sample]."""
    samples = states.shape[1]
    size = max(min(_BLOCK_SAMPLES, _BLOCK_STEPS // every, samples), 1)
    state_block, record_block = buffers(size, record.shape[2], batch.state.shape[1])
    for first in range(0, samples, size):
        n = min(size, samples - first)
        batch.advance(state_block[:n], record_block[:n], every)
        copy_to_shots(state_block[:n], states[:, first : first + n])
        copy_to_shots(record_block[:n], record[:, first : first + n])
