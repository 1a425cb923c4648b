"""The contenders. Each gives purity[shot, time] of the paper's setup, saved every SAVE."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

import blochtrack as bt
from blochtrack.qubit.kernels import LANES
from blochtrack.qubit.simulation.batch import Batch, buffers
from blochtrack.qubit.simulation.lattice import LatticeBatch
from blochtrack.qubit.simulation.splitting import split

ETA, SAVE = 0.5, 0.2


class Solver(NamedTuple):
    package: str
    method: str
    solve: Callable[[float, int, int, int], np.ndarray]  # dt, saves, shots, seed
    order: int  # of its bias; a peer gets the best that its method could have
    steps: tuple[float, ...]  # at which the bias is measured
    batches: tuple[int, ...]  # to choose from
    stderr: float  # that the bias is measured to
    in_single: Callable[[float, int, int, int], np.ndarray] | None = (
        None  # a peer's other precision
    )


def _blochtrack(dt: float, saves: int, shots: int, seed: int) -> np.ndarray:
    options = {"shots": shots, "seed": seed, "save_every": round(SAVE / dt)}
    states = bt.simulate(bt.Setup.isotropic(ETA), saves * SAVE, dt, **options).states
    return np.einsum("stx,stx->st", states, states)


def _study(dt: float, saves: int, shots: int, seed: int) -> np.ndarray:
    """The step with three outcomes, as the studies take it at this error."""
    splitting, purities = split(bt.Setup.isotropic(ETA), dt), np.zeros((shots, saves + 1))
    states, record = buffers(saves, 3)
    for first in range(0, shots, LANES):
        batch = LatticeBatch(Batch(splitting, (0, 0, 0), (seed, first)), is_single=True)
        batch.advance(states, record, round(SAVE / dt))
        purities[first : first + LANES, 1:] = np.einsum("txs,txs->st", states, states)
    return purities


@cache
def _scan(precision: str, dt: float, saves: int, shots: int) -> Callable:
    """The Gaussian scheme of `simulate`, as one would write it in JAX."""
    import jax
    import jax.numpy as jnp

    damping = math.exp(-(1 / ETA - 1) / 2 * dt)

    def two_steps(r, key):  # noqa: ANN001, ANN202
        keys = jax.random.split(key)
        uniform = jax.random.uniform(keys[0], (6, shots), jnp.float32, -1, 1)
        normal = jax.random.normal(keys[1], (6, shots), jnp.float32)
        for i, k in enumerate((0, 1, 2, 2, 1, 0)):
            growth = jnp.exp(
                jnp.where(uniform[i] < r[k], dt, -dt) + dt**0.5 * normal[i].astype(float)
            )
            cosh, sinh = (growth + 1 / growth) / 2, (growth - 1 / growth) / 2
            scale = 1 / (cosh + r[k] * sinh)
            r = [
                (sinh + r[k] * cosh) * scale if j == k else r[j] * damping * scale for j in range(3)
            ]
        return r, None

    def interval(r, key):  # noqa: ANN001, ANN202
        r, _ = jax.lax.scan(two_steps, r, jax.random.split(key, round(SAVE / dt / 2)))
        return r, sum(x * x for x in r)

    start = [jnp.zeros(shots)] * 3
    return jax.jit(lambda key: jax.lax.scan(interval, start, jax.random.split(key, saves))[1])


def _jax(precision: str, dt: float, saves: int, shots: int, seed: int) -> np.ndarray:
    import jax

    jax.config.update("jax_enable_x64", precision == "double")
    purity = np.asarray(_scan(precision, dt, saves, shots)(jax.random.key(seed)))
    assert purity.itemsize == {"single": 4, "double": 8}[precision]
    return np.pad(purity.T, ((0, 0), (1, 0)))


def _dynamiqs(
    method: str, precision: str, dt: float, saves: int, shots: int, seed: int
) -> np.ndarray:
    import dynamiqs as dq
    import jax

    dq.set_precision(precision)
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
        double, single = (partial(_dynamiqs, method, one) for one in ("double", "single"))
        return Solver(package, method, double, order, steps, (16, 64, 256, 1024), 2.5e-4, single)
    return Solver(package, method, partial(_qutip, method), order, steps, (8,), 8e-4)


SOLVERS = [
    Solver("blochtrack", "study", _study, 2, (0.1, 0.05, 0.025), (128, 1024), 2e-5),
    Solver("blochtrack", "simulate", _blochtrack, 2, (0.1, 0.05, 0.025), (128, 1024), 2e-5),
    Solver(
        "JAX",
        "by hand",
        partial(_jax, "double"),
        2,
        (0.1, 0.05),
        (128, 1024, 4096),
        5e-5,
        partial(_jax, "single"),
    ),
    _peer("dynamiqs", "EulerMaruyama", 1, (0.02, 0.01)),
    _peer("dynamiqs", "Rouchon1", 1, (0.04, 0.02)),
    _peer("QuTiP", "euler", 1, (0.02, 0.01)),
    _peer("QuTiP", "rouchon", 1, (0.1, 0.05)),
    _peer("QuTiP", "platen", 2, (0.1, 0.05)),
    _peer("QuTiP", "taylor1.5", 2, (0.1, 0.05)),
]
