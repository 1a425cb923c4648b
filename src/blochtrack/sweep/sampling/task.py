"""What a simulation job is told: all that its numbers depend on, and nothing else."""

import math
from dataclasses import dataclass
from typing import Generic

from blochtrack.qubit.model import Detector
from blochtrack.qubit.model.maps import rates
from blochtrack.qubit.model.noise import noisy_names
from blochtrack.qubit.model.setup import Setup, qubit_generator
from blochtrack.sweep.jobs.job import Point, Points, SetupField

# Two columns of a part, if it has them. Any `shard_target` from the first to below the second
# would have stopped the point at the same batch.
STOPS = "same_from", "same_below"


@dataclass(frozen=True)
class Task:
    setup: SetupField
    initial: tuple[float, float, float] = (0.0, 0.0, 0.0)
    seed: int = 0
    target_stderr: float = 1e-3
    dt: float | None = None  # the user's choice of step
    shards: int = 1
    shard: int = 0
    response_time: float = 0.0  # that its step has to resolve; each point fills in its own
    is_paired: bool = False  # with those on nearby setups, by common random numbers

    @property
    def shard_target(self) -> float:
        """This shard's standard error. The margin covers shards that stop after unequal work."""
        return self.target_stderr * (1 if self.shards == 1 else 0.97 * math.sqrt(self.shards))

    def stream(self, *times: float) -> tuple[object, ...]:
        """A key for random numbers: the same in any unit of time, and for no other physics."""
        if self.is_paired:
            return self.seed, self.shard, "paired"
        unit = rates(self.setup).fastest or 1 / times[0]
        setup = self.setup
        numbers = [*self.initial, *(time * unit for time in times)]
        numbers += [rabi / unit for rabi in setup.rabi]
        numbers += [(time or 0) * unit for time in (setup.t1, setup.t_phi)]
        for d, tau in zip(setup.detectors, setup.tau_meas, strict=True):
            numbers += [*map(float, d.axis), tau * unit, d.eta, d.phase_backaction]
            numbers += [] if isinstance(d, Detector) else [math.inf]
        numbers += [setup.excited_population] if setup.excited_population else []
        for pulse in setup.pulses:
            numbers += [pulse.start * unit, pulse.stop * unit]
            numbers += [*(rabi / unit for rabi in pulse.rabi), *pulse.shape]
        if cavity := setup.cavity:
            numbers += [cavity.linewidth / unit, cavity.chi / unit, cavity.start * unit]
        listed = Setup((), setup.rabi, setup.t1, setup.t_phi, setup.excited_population)
        numbers += [x / unit for x in (qubit_generator(setup) - qubit_generator(listed)).flat if x]
        for name, term in setup.terms:
            if term.size:
                size = term.size if name.endswith("offset") else term.size / unit
                numbers += [noisy_names(setup.names).index(name), size, term.share or 0]
                numbers += [term.rate / unit, term.angular_frequency / unit]
        if (leakage := setup.leakage) and leakage.rate:
            numbers += [leakage.rate / unit, leakage.return_rate / unit, leakage.signal]
        return self.seed, self.shard, " ".join(f"{number + 0.0:.9g}" for number in numbers)


class PointsSpec(Points[Point], Generic[Point]):
    task: Task


def stops(errors: list[float]) -> dict[str, float]:
    """Give those two columns, from the error at each look until the target was met."""
    return dict(zip(STOPS, (errors[-1], min(errors[:-1], default=math.inf)), strict=True))
