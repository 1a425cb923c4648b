"""blochtrack, JAX, dynamiqs and QuTiP on the stationary purity, on one core in double precision."""

import math
from itertools import count, groupby
from typing import NamedTuple

import numpy as np

from benchmarks.measuring import OUTPUT, Ratio, best_seconds, one_core, seconds
from benchmarks.solvers import ETA, SAVE, SOLVERS, Solver
from blochtrack.theory.purity import stationary

BIAS = 2e-4
SAVES, BURN_IN = 200, 10
TIMING_DT, TIMING_SAVES = 0.002, 20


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


def _speed(solver: Solver) -> tuple[int, float, float]:
    """The best batch size, the start-up time, and the time per step and trajectory."""
    found, start_up = [], None
    for shots in solver.batches:

        def solve(shots: int = shots) -> None:
            solver.solve(TIMING_DT, TIMING_SAVES, shots, 0)

        first, once = seconds(solve), seconds(solve)
        start_up = max(first - once, 0) if start_up is None else start_up
        best = best_seconds(min(math.ceil(1.5 / once) + 2, 200), solve=solve)["solve"]
        found.append((best / (shots * TIMING_SAVES * SAVE / TIMING_DT), shots))
    return min(found)[1], start_up, min(found)[0]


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


def _measure(solver: Solver) -> Measured:
    print(f"  {solver.package} {solver.method}", flush=True)
    shots, start_up, per_step = _speed(solver)
    bias, _, variance_time = np.array([_bias(solver, dt, shots) for dt in solver.steps]).T
    powers = np.array(solver.steps) ** solver.order
    coefficient = abs(powers @ bias / (powers @ powers))
    return Measured(solver, start_up, per_step, coefficient, variance_time[-1])


def _draw(results: list[Measured]) -> None:
    import pandas as pd

    from blochtrack.output import style
    from blochtrack.studies.reporting import drawing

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
        results = list(map(_measure, SOLVERS))
    # All solve one equation, so they share the variance, and ours is known best.
    results = [result._replace(variance_time=results[0].variance_time) for result in results]
    print(f"\n  {'':24} start-up (s)  ns per step  dt for {BIAS:g}  CPU time (s)")
    for r in results:
        name = f"{r.solver.package} {r.solver.method}"
        numbers = f"{r.start_up:12.1f} {r.per_step * 1e9:12.1f} {r.step(BIAS):14.5f}"
        print(f"  {name:24} {numbers} {r.seconds(BIAS):13.3f}")
    _draw(results)
    study, simulate, *peers = results

    def per_step(package: str, ours: Measured) -> float:
        return min(r.per_step for r in peers if r.solver.package == package) / ours.per_step

    best = min(peer.seconds(BIAS) for peer in peers if peer.solver.package != "JAX")
    return [
        Ratio("dynamiqs's fastest step / a study's", per_step("dynamiqs", study), at_least=120),
        Ratio("the hand-written JAX step / a study's", per_step("JAX", study), at_least=25),
        Ratio("QuTiP's fastest step / a study's", per_step("QuTiP", study), at_least=1000),
        Ratio(
            "best library / a study, at equal error by plain means",
            best / study.seconds(BIAS),
            3500,
        ),
        Ratio("best library / simulate, likewise", best / simulate.seconds(BIAS), 1000),
    ]
