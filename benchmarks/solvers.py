"""The contenders. Each gives purity[shot, time] of the paper's setup, saved every SAVE."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

import blochtrack as bt

ETA, SAVE = 0.5, 0.2


class Solver(NamedTuple):
    package: str
    method: str
    solve: Callable[[float, int, int, int], np.ndarray]  # dt, saves, shots, seed
    order: int  # of its bias; a peer gets the best that its method could have
    steps: tuple[float, ...]  # at which the bias is measured
    batches: tuple[int, ...]  # to choose from
    stderr: float  # that the bias is measured to


def _blochtrack(dt: float, saves: int, shots: int, seed: int) -> np.ndarray:
    options = {"shots": shots, "seed": seed, "save_every": round(SAVE / dt)}
    states = bt.simulate(bt.Setup.isotropic(ETA), saves * SAVE, dt, **options).states
    return np.einsum("stx,stx->st", states, states)


def _dynamiqs(method: str, dt: float, saves: int, shots: int, seed: int) -> np.ndarray:
    import dynamiqs as dq
    import jax

    dq.set_precision("double")
    pauli = [matrix().asdense() for matrix in (dq.sigmax, dq.sigmay, dq.sigmaz)]
    result = dq.dsmesolve(
        0 * pauli[0],
        [matrix / (2 * ETA**0.5) for matrix in pauli],
        [ETA] * 3,
        dq.eye(2).asdense() / 2,
        tuple(SAVE * np.arange(saves + 1)),
        jax.random.split(jax.random.key(seed), shots),
        method=getattr(dq.method, method)(dt=dt),
    )
    return 2 * (np.abs(np.asarray(result.states.to_jax())) ** 2).sum(axis=(-1, -2)) - 1


def _qutip(method: str, dt: float, saves: int, shots: int, seed: int) -> np.ndarray:
    import qutip

    pauli = [matrix().to("dense") for matrix in (qutip.sigmax, qutip.sigmay, qutip.sigmaz)]
    result = qutip.smesolve(
        0 * pauli[0],
        qutip.qeye(2).to("dense") / 2,
        SAVE * np.arange(saves + 1),
        c_ops=[((1 / ETA - 1) / 4) ** 0.5 * matrix for matrix in pauli],
        sc_ops=[matrix / 2 for matrix in pauli],
        e_ops=pauli,
        ntraj=shots,
        seeds=seed,
        options={"dt": dt, "method": method, "keep_runs_results": True, "progress_bar": ""},
    )
    return (np.real(result.runs_expect) ** 2).sum(axis=0)


def _peer(package: str, method: str, order: int, steps: tuple[float, ...]) -> Solver:
    if package == "dynamiqs":
        return Solver(
            package, method, partial(_dynamiqs, method), order, steps, (16, 64, 256, 1024), 2.5e-4
        )
    return Solver(package, method, partial(_qutip, method), order, steps, (8,), 8e-4)


SOLVERS = [
    Solver("blochtrack", "splitting", _blochtrack, 2, (0.1, 0.05, 0.025), (128, 1024), 2e-5),
    _peer("dynamiqs", "EulerMaruyama", 1, (0.02, 0.01)),
    _peer("dynamiqs", "Rouchon1", 1, (0.04, 0.02)),
    _peer("QuTiP", "euler", 1, (0.02, 0.01)),
    _peer("QuTiP", "rouchon", 1, (0.1, 0.05)),
    _peer("QuTiP", "platen", 2, (0.1, 0.05)),
    _peer("QuTiP", "taylor1.5", 2, (0.1, 0.05)),
]
