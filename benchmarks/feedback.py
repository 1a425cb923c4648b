"""A closed-loop step against an open one and against QuTiP's, and the bias of the chosen step."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

import blochtrack as bt
from benchmarks.kernel import DT, PAPER, STEPS, bare
from benchmarks.measuring import Ratio, best_seconds, one_core
from blochtrack.qubit import kernels
from blochtrack.qubit.feedback.batch import LoopBatch
from blochtrack.qubit.feedback.loop import Loop, on_steps
from blochtrack.qubit.simulation.batch import Batch
from blochtrack.qubit.simulation.splitting import split
from blochtrack.sweep.kinds.feedback.run import measure
from blochtrack.sweep.kinds.feedback.steps import schedule
from blochtrack.sweep.sampling.steps import allowed_bias
from blochtrack.sweep.sampling.task import Task

IDEAL = bt.Setup.isotropic(1)
ONE = bt.Setup([bt.Detector("z", 0.2, 0.41)], t_phi=40)
WARM = bt.Setup([bt.Detector("z", 0.3, 0.4)], t1=3, excited_population=0.3)
_ESTIMATORS = {"bayes": None, "kalman": None, "exponential": 0.4, "rectangular": 0.6}
LOOPS = [bt.Feedback("z", "direct", 1.4)] + [
    bt.Feedback("z", law, gain, estimator=name, tau=tau)
    for law, gain in (("steer", 3), ("flip", None))
    for name, tau in _ESTIMATORS.items()
]
BIASED = [
    (PAPER, bt.Feedback("z", "direct", 1.4)),
    (IDEAL, bt.Feedback("z", "direct", 0.5)),
    (ONE, bt.Feedback("x", "direct", 1.56, response_time=0.05)),
    (IDEAL, bt.Feedback("z", "steer", 3)),
    (PAPER, bt.Feedback("z", "steer", 5, estimator="rectangular", tau=0.5)),
    (PAPER, bt.Feedback("z", "flip", threshold=0.2)),
    (WARM, bt.Feedback("-z", "flip", estimator="exponential", tau=0.5)),
    (PAPER, bt.Feedback("z", "direct", 1.4, delta_t=0.2)),
    (IDEAL, bt.Feedback("z", "steer", 4, delta_t=0.3, latency=0.45)),
    (IDEAL, bt.Feedback("z", "flip", delta_t=0.2)),
]


def _closed(feedback: bt.Feedback) -> partial:
    timing = on_steps(feedback, DT)
    batch = LoopBatch(Batch(split(PAPER, DT), (0, 0, 0), (1,)), Loop(PAPER, feedback, timing))
    return partial(batch.means, STEPS // sum(timing.counts))


def _qutip(steps: int) -> None:
    """`steer` on the state, with QuTiP's fastest method."""
    import qutip

    pauli = [matrix().to("dense") for matrix in (qutip.sigmax, qutip.sigmay, qutip.sigmaz)]
    feed = {n: qutip.SMESolver.ExpectFeedback(pauli[i]) for i, n in enumerate("xy")}
    drive = [[pauli[0], lambda t, y: 1.5 * np.real(y)], [pauli[1], lambda t, x: -1.5 * np.real(x)]]
    solver = qutip.SMESolver(
        qutip.QobjEvo(drive, args=feed),
        [matrix / 2 for matrix in pauli],
        False,
        c_ops=[matrix / 2 for matrix in pauli],
        options={"dt": 0.002, "method": "euler", "progress_bar": ""},
    )
    solver.run(qutip.qeye(2).to("dense") / 2, [0, steps * 0.002], 1, seeds=1)


def speed() -> Iterator[Ratio]:
    for name, timing in {
        "in the limit of narrow bins": {},
        "on bins of 8 steps, with a latency": {"delta_t": 8 * DT, "latency": 10 * DT},
    }.items():
        loops = {f"{f.law} {f.estimator or ''}": _closed(replace(f, **timing)) for f in LOOPS}
        times = best_seconds(20, open=bare(PAPER), **loops)
        print(f"  {name}:", {k: round(t / times["open"], 2) for k, t in times.items()})
        yield Ratio(
            f"dearest closed step / open, {name}", max(times.values()) / times["open"], None, 4
        )
    times = best_seconds(5, ours=_closed(LOOPS[1]), peer=partial(_qutip, 10 * STEPS))
    yield Ratio(
        "QuTiP's step with feedback / ours", times["peer"] / 10 / times["ours"] * kernels.LANES, 500
    )


def _bias(setup: bt.Setup, feedback: bt.Feedback) -> float:
    """Measured at about four times the step, and scaled down as dt²."""
    task = Task(setup, target_stderr=2e-4)
    fine = schedule(task, feedback)
    coarse = schedule(replace(task, dt=4 * fine.timing.steps[1]), feedback)
    exacting = replace(task, target_stderr=1.5e-4)
    first, second = (measure(exacting, feedback, plan).mean[0] for plan in (coarse, fine))
    growth = (coarse.timing.steps[1] / fine.timing.steps[1]) ** 2
    share = abs(first - second) / (growth - 1) / allowed_bias(task)
    print(f"  {feedback.law:7} {feedback.estimator or '':12} {feedback.delta_t:<4g} {share:.2f}")
    return share


def run() -> list[Ratio]:
    with one_core():
        ratios = list(speed())
    worst = max(_bias(*case) for case in BIASED)
    return [*ratios, Ratio("largest bias of a loop's step / half the target", worst, at_most=1)]
