"""A simulated record, which a study reads in place of a measured one."""

from blochtrack.qubit import kernels
from blochtrack.qubit.model.maps import rates
from blochtrack.qubit.simulator import MAX_STEPS, Simulation, simulate
from blochtrack.support import wording
from blochtrack.support.checks import Vector
from blochtrack.support.errors import InputError
from blochtrack.sweep.jobs.costs import simulating
from blochtrack.sweep.jobs.job import Job, SetupField, Spec
from blochtrack.sweep.kinds.record.source import SimulatedRecord
from blochtrack.sweep.sampling.steps import round_up, steps_per_bin
from blochtrack.sweep.sampling.task import Task

MAX_SIMULATED_SAMPLES = 5e7


class Candidate(Spec):
    setup: SetupField
    initial: Vector


class Simulated(Spec):
    stated: Candidate
    t_max: float
    dt: float
    shots: int
    seed: int

    def run(self) -> Simulation:
        """Each sample is the mean over many steps, as a real detector's would be."""
        setup, dt = self.stated.setup, self.dt
        steps, samples = steps_per_bin(Task(setup), dt), -round_up(-self.t_max / dt)
        return simulate(
            setup,
            samples * dt,
            dt / steps,
            shots=self.shots,
            seed=self.seed,
            initial=self.stated.initial,
            save_every=steps,
        )


def simulation_job(stated: Candidate, asked: SimulatedRecord, seed: int) -> Job[Simulated]:
    samples = asked.samples
    if asked.t_max < asked.dt:
        t_max, dt = wording.apart(asked.t_max, asked.dt)
        raise InputError(f"simulate: t_max = {t_max} is shorter than dt = {dt}. Raise t_max.")
    if samples > MAX_SIMULATED_SAMPLES:
        raise InputError(
            f"simulate asks for {wording.past(samples, 'samples', MAX_SIMULATED_SAMPLES)}. "
            "Change shots, t_max or dt."
        )
    each = steps_per_bin(Task(stated.setup), asked.dt)
    steps = max(asked.shots, kernels.WIDTH) * asked.t_max / asked.dt * each
    if steps > MAX_STEPS:
        raise InputError(
            f"simulate: dt = {asked.dt:g} spans {asked.dt * rates(stated.setup).fastest:.3g} of "
            f"the setup's shortest time scales, so the record takes "
            f"{wording.past(steps, 'steps', MAX_STEPS)}. Are dt, t_max and the setup's times in "
            f"one unit? If so, lower shots or t_max."
        )
    spec = Simulated(stated=stated, seed=seed, **asked.model_dump())
    seconds = simulating(stated.setup, steps, samples)
    return Job("simulated", spec, seconds, megabytes=int(800 + samples * 1.1e-4))
