"""A user's law against the built-in one, against QuTiP, and against a loop by hand in NumPy."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import blochtrack as bt
from benchmarks.measuring import Ratio, best_seconds, one_core

ETA, GAIN, DT, PER_BIN = 0.5, 3.0, 0.005, 8
PAPER = bt.Setup.isotropic(ETA)
DELTA_T = PER_BIN * DT
SHOTS, BINS = 4096, 100


def steer(e: np.ndarray) -> np.ndarray:
    return GAIN * np.cross(e, (0, 0, 1))


def ours(**law: Any) -> np.ndarray:
    feedback = bt.Feedback(**law, delta_t=DELTA_T)
    keys = {"shots": SHOTS, "seed": 1, "threads": 1, "save_every": PER_BIN * BINS}
    return bt.simulate(PAPER, BINS * DELTA_T, DT, feedback=feedback, **keys).states[:, -1, 2]


def _measure(r: np.ndarray, k: int, y: np.ndarray, time: float) -> None:
    """The quantum Bayes rule for detector k, on r[axis, shot]."""
    growth = np.exp(y)
    up, down = (1 + r[k]) * growth, (1 - r[k]) / growth
    scale = 1 / (up + down)
    r *= 2 * np.exp(-(1 / ETA - 1) / 2 * time) * scale
    r[k] = (up - down) * scale


def _rotation(drive: np.ndarray, time: float) -> Callable[[np.ndarray], np.ndarray]:
    speed = np.sqrt(np.einsum("xs,xs->s", drive, drive)) + 1e-300
    n, cosine, sine = drive / speed, np.cos(speed * time), np.sin(speed * time)
    matrix = (1 - cosine) * n[:, None] * n
    for i in range(3):
        j, k = (i + 1) % 3, (i + 2) % 3
        matrix[i, i] += cosine
        matrix[k, j] += sine * n[i]
        matrix[j, k] -= sine * n[i]
    return partial(np.einsum, "ijs,js->is", matrix)


def by_hand() -> np.ndarray:
    """The same loop over all shots at once, with one rotation and one normal number a detector."""
    rng = np.random.default_rng(1)
    r, e, drive = np.zeros((3, 3, SHOTS))
    for _ in range(BINS):
        rotate = _rotation(drive, DT)
        total = np.zeros((3, SHOTS))
        for noise in np.sqrt(DT) * rng.standard_normal((PER_BIN, 3, SHOTS)):
            r = rotate(r)
            for k in range(3):
                y = r[k] * DT + noise[k]
                _measure(r, k, y, DT)
                total[k] += y
        rotate = _rotation(drive, DELTA_T / 2)
        e = rotate(e)
        for k in range(3):
            _measure(e, k, total[k], DELTA_T)
        e = rotate(e)
        drive = steer(e.T).T
    return r[2]


def qutip_solver(drive: Any, args: dict[str, Any], dt: float, method: str = "euler") -> Any:
    """The paper's setup, with the two coefficients of σx and σy in its Hamiltonian."""
    import qutip

    pauli = [matrix().to("dense") for matrix in (qutip.sigmax, qutip.sigmay, qutip.sigmaz)]
    return qutip.SMESolver(
        qutip.QobjEvo([list(term) for term in zip(pauli[:2], drive, strict=True)], args=args),
        [matrix / 2 for matrix in pauli],
        False,
        c_ops=[matrix * np.sqrt(1 / ETA - 1) / 2 for matrix in pauli],
        options={"dt": dt, "method": method, "progress_bar": ""},
    )


def in_qutip(bins: int) -> None:
    """One trajectory. It steers on the true state, and so is spared the filter."""
    import qutip

    coherence = 0j  # (x + iy) / 2 at the end of the last bin
    drive = [lambda t: GAIN * coherence.imag, lambda t: -GAIN * coherence.real]
    solver = qutip_solver(drive, {}, DT)
    solver.start(qutip.qeye(2).to("dense") / 2, 0, seed=1)
    for number in range(1, bins + 1):
        coherence = solver.step(number * DELTA_T).full()[1, 0]


def run() -> list[Ratio]:
    means = [z.mean() for z in (ours(law=steer), ours(law="steer", gain=GAIN), by_hand())]
    print("  mean z of the copy, the built-in law and the loop by hand:", np.round(means, 3))
    with one_core():
        times = best_seconds(
            7,
            own=partial(ours, law=steer),
            built_in=partial(ours, law="steer", gain=GAIN),
            by_hand=by_hand,
            qutip=partial(in_qutip, 10 * BINS),
        )
    times["qutip"] *= SHOTS / 10
    print(
        "  ns a step:", {k: round(t * 1e9 / (SHOTS * BINS * PER_BIN), 1) for k, t in times.items()}
    )
    own = times["own"]
    return [
        Ratio("a NumPy copy of steer / the built-in law", own / times["built_in"], at_most=3),
        Ratio("QuTiP with the same law / ours, for each step", times["qutip"] / own, 300),
        Ratio("the same loop by hand in NumPy / ours", times["by_hand"] / own, 4),
    ]
