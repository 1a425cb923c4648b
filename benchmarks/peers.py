"""blochtrack, JAX, dynamiqs and QuTiP on the stationary purity, on one core."""

import math
from functools import partial
from itertools import count, groupby
from typing import NamedTuple

import numpy as np

from benchmarks.measuring import OUTPUT, Ratio, best_seconds, one_core, seconds
from benchmarks.solvers import ETA, SAVE, SOLVERS, Solver
from blochtrack.qubit.theory.purity import stationary

BIAS = 2e-4
SAVES, BURN_IN = 200, 10
TIMING_DT, TIMING_SAVES = 0.002, 20
_SINGLE = ", single"


class Measured(NamedTuple):
    solver: Solver
    start_up: float  # compiling, or loading compiled code
    per_step: float
    coefficient: float  # of dt ** order in the bias
    variance_time: float  # stderr² times the simulated time

    def step(self, bias: float) -> float:
        return (bias / self.coefficient) ** (1 / self.solver.order)

    def seconds(self, error: float) -> float:
        """For a bias and a standard error of that size each."""
        return self.variance_time / error**2 / self.step(error) * self.per_step


def _best_batch(solver: Solver) -> tuple[int, float]:
    """The best batch size, and the start-up time."""
    found, start_up = [], None
    for shots in solver.batches:
        solve = partial(solver.solve, TIMING_DT, TIMING_SAVES, shots, 0)
        first, once = seconds(solve), seconds(solve)
        start_up = max(first - once, 0) if start_up is None else start_up
        best = best_seconds(min(math.ceil(0.5 / once), 50), solve=solve)["solve"]
        found.append((min(best, once) / shots, shots))
    return min(found)[1], start_up


def _per_step(solvers: list[Solver], batches: list[int]) -> list[float]:
    """The time for a step of one trajectory, with all solvers taking turns."""
    runs = {
        str(i): partial(solver.solve, TIMING_DT, TIMING_SAVES, shots, 0)
        for i, (solver, shots) in enumerate(zip(solvers, batches, strict=True))
    }
    times = np.array(list(best_seconds(6, **runs).values()))
    return list(times / batches / (TIMING_SAVES * SAVE / TIMING_DT))


def _bias(solver: Solver, dt: float, shots: int) -> tuple[float, float, float]:
    """The bias, its error, and stderr² times the simulated time. Diverged shots are left out."""
    means = np.empty(0)
    for seed in count(1):
        with np.errstate(all="ignore"):
            purity = solver.solve(dt, SAVES, shots, seed)[:, BURN_IN + 1 :]
        means = np.append(means, purity[(purity < 2).all(axis=1)].mean(axis=1))
        if len(means) >= 32 and (stderr := means.std(ddof=1) / len(means) ** 0.5) <= solver.stderr:
            break
    bias = means.mean() - stationary(ETA).purity[0]
    lost = seed * shots - len(means)
    print(f"    dt {dt:<6g} bias {bias:+.5f} ± {stderr:.5f}" + f", {lost} diverged" * bool(lost))
    assert abs(bias) < 0.03, f"{solver.package} {solver.method} solves another problem"
    return bias, stderr, means.var(ddof=1) * (SAVES - BURN_IN) * SAVE


def _coefficient(solver: Solver, shots: int) -> tuple[float, float]:
    """Of the bias, and the variance time."""
    print(f"  {solver.package} {solver.method}", flush=True)
    bias, _, variance_time = np.array([_bias(solver, dt, shots) for dt in solver.steps]).T
    powers = np.array(solver.steps) ** solver.order
    return abs(powers @ bias / (powers @ powers)), variance_time[-1]


def _measure() -> list[Measured]:
    """A peer in single precision is granted the bias that it has in double precision."""
    pairs = [(solver, solver) for solver in SOLVERS]
    pairs += [
        (s._replace(method=f"{s.method}{_SINGLE}", solve=s.in_single), s)
        for s in SOLVERS
        if s.in_single
    ]
    solvers = [solver for solver, _ in pairs]
    batches, start_ups = zip(*map(_best_batch, solvers), strict=True)
    per_step = _per_step(solvers, batches)
    print("  all are timed", flush=True)
    biases = {s: _coefficient(s, shots) for s, shots in zip(SOLVERS, batches, strict=False)}
    variance_time = biases[SOLVERS[0]][1]  # all solve one equation, and ours is known best
    return [
        Measured(solver, start_up, speed, biases[double][0], variance_time)
        for (solver, double), start_up, speed in zip(pairs, start_ups, per_step, strict=True)
    ]


def _draw(results: list[Measured]) -> None:
    import pandas as pd

    from blochtrack.support import style
    from blochtrack.sweep.figures import drawing

    errors = np.geomspace(1e-4, 3e-3, 20)
    with style.applied():
        figure, [(ax, _)] = drawing.panels(
            pd.DataFrame(), [], "CPU time (s)", "bias = standard error"
        )
        keys = []
        packages = groupby(results, lambda result: result.solver.package)
        for (package, methods), colour in zip(packages, style.PALETTE, strict=False):
            for result, line in zip(methods, ("-", "--", ":", "-."), strict=False):
                look = {"color": colour, "ls": line}
                ax.loglog([result.seconds(error) for error in errors], errors, **look)
                keys.append(style.key(f"{package} {result.solver.method}", **look))
        style.log_axis(ax.xaxis, *ax.get_xlim())
        style.log_axis(ax.yaxis, *ax.get_ylim())
        ax.set_title("From each method's measured speed and fitted bias", fontsize="medium")
        drawing.legend(figure, keys)
        style.save(figure, OUTPUT / "error-against-time.png")


def run() -> list[Ratio]:
    with one_core():
        results = _measure()
    print(f"\n  {'':32} start-up (s)  ns per step  dt for {BIAS:g}  CPU time (s)")
    for r in results:
        name = f"{r.solver.package} {r.solver.method}"
        numbers = f"{r.start_up:12.1f} {r.per_step * 1e9:12.1f} {r.step(BIAS):14.5f}"
        print(f"  {name:32} {numbers} {r.seconds(BIAS):13.3f}")
    _draw(sorted(results, key=lambda result: result.solver.package.lower()))
    study, simulate, *peers = results
    doubles = [peer for peer in peers if not peer.solver.method.endswith(_SINGLE)]

    def per_step(package: str, among: list[Measured]) -> float:
        return min(r.per_step for r in among if r.solver.package == package) / study.per_step

    def lead(ours: Measured, among: list[Measured]) -> float:
        return min(r.seconds(BIAS) for r in among if r.solver.package != "JAX") / ours.seconds(BIAS)

    return [
        Ratio("dynamiqs's fastest step in double / a study's", per_step("dynamiqs", doubles), 220),
        Ratio("the hand-written JAX step in double / a study's", per_step("JAX", doubles), 40),
        Ratio("QuTiP's fastest step / a study's", per_step("QuTiP", peers), 1000),
        Ratio("best library in double / a study, at equal error", lead(study, doubles), 6500),
        Ratio("dynamiqs's fastest step in either / a study's", per_step("dynamiqs", peers)),
        Ratio("the hand-written JAX step in either / a study's", per_step("JAX", peers)),
        Ratio("best library in either / a study, at equal error", lead(study, peers)),
        Ratio("best library in either / simulate, at equal error", lead(simulate, peers), 1000),
    ]
