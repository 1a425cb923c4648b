"""The steps of a whole run, through its pulses and a shorter last step."""

import numpy as np

from blochtrack.qubit import kernels
from blochtrack.qubit.model import Setup
from blochtrack.qubit.model.timeline import constant_runs
from blochtrack.qubit.simulation.batch import Batch, maps_for
from blochtrack.support import parallel

MOST_STEPS = 2**18  # in a call of the kernel, which cannot be interrupted


class TimeGrid:
    """`steps` steps of dt from the time `start`, and then one of `rest` unless that is 0."""

    def __init__(
        self, setup: Setup, dt: float, steps: int, start: float = 0.0, rest: float = 0.0
    ) -> None:
        self.runs = [
            (run, dt, maps_for(setup, dt, start + run.start * dt))
            for run in constant_runs(setup, start, dt, steps)
        ]
        if rest:
            self.runs.append(
                (range(steps, steps + 1), rest, maps_for(setup, rest, start + steps * dt))
            )
        self.splitting = self.runs[0][2]
        self.start = start
        self.dt = dt

    def advance(
        self, batch: Batch, step: int, states: np.ndarray, record: np.ndarray, every: int
    ) -> None:
        """As `Batch.advance`, from this grid's step number `step` on."""
        stop = step + every * len(states)
        time = 0.0  # that has passed in an unfinished sample
        for run, dt, splitting in self.runs:
            now = max(run.start, step)
            end = min(run.stop, stop)
            batch.set_maps(splitting, self.start + now * self.dt)
            while now < end:
                parallel.checkpoint()
                sample, within = divmod(now - step, every)
                if not within and every <= MOST_STEPS and (whole := (end - now) // every):
                    batch.advance(
                        states[sample : sample + whole], record[sample : sample + whole], every
                    )
                    now += whole * every
                    continue
                count = min(every - within, end - now, MOST_STEPS)
                part = kernels.empty(1, *record.shape[1:])
                batch.advance(states[sample : sample + 1], part, count)
                time = (time if within else 0.0) + count * dt
                record[sample] = (
                    record[sample] + (part[0] - record[sample]) * (count * dt / time)
                    if within
                    else part[0]
                )
                now += count
