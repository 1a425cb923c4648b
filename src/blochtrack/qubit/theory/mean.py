"""The steady state of the Lindblad equation, which is all that is known without the record."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from blochtrack.qubit.model import Setup, joint
from blochtrack.qubit.model.levels import Levels
from blochtrack.qubit.model.liouville import liouvillian
from blochtrack.qubit.model.maps import ensemble_generator

_CONSERVED = 1e-11  # of the fastest rate; a slower one counts as 0
_MOST_ROWS = 1280  # of a generator under noise
_MOST_LEVELS = 65  # of one term


def stationary_projection(generator: np.ndarray, start: Sequence[float] | np.ndarray) -> np.ndarray:
    """Project an initial state onto the generator's null space, which gives its time average."""
    left, singular_values, right = np.linalg.svd(generator)
    is_null = singular_values <= _CONSERVED * singular_values[0]
    left = left[:, is_null].T
    right = right[is_null].T
    return np.asarray(right @ np.linalg.solve(left @ right, left @ start))


def _with_levels(setup: Setup, rows: int) -> tuple[Setup, Levels]:
    """Keep the terms that move the state, and give each as many levels as fit, with `rows` each.

    If two levels for each are too many, the weakest terms are left out.
    """
    budget = max(_MOST_ROWS // rows, 2)
    terms = [pair for pair in setup.terms if pair[1].size and not pair[0].endswith("offset")]
    terms = sorted(terms, key=lambda pair: -pair[1].variance)[: int(math.log2(budget))]
    setup = replace(
        setup, noise={name: [term for on, term in terms if on == name] for name, _ in terms}
    )
    telegraphs = sum(term.kind == "telegraph" for _, term in terms)
    each = (budget / 2**telegraphs) ** (1 / max(len(terms) - telegraphs, 1))
    count = min(max(int(each), 2), _MOST_LEVELS)
    return setup, Levels(setup, [2 if term.share else count for _, term in setup.terms])


@lru_cache(maxsize=256)
def mean_state(setup: Setup, initial: tuple[float, ...]) -> np.ndarray:
    """Compute the steady-state Bloch vector (3,). `initial` matters if a component is conserved.

    Under noise it is the mean over hidden levels, of which a Gaussian term or a line has many.
    """
    start = np.append(initial, 1)
    generator = ensemble_generator(setup)
    qubit = np.eye(4)  # from the state to (x, y, z, p)
    embed: Callable[[np.ndarray], np.ndarray] = np.asarray
    if coupling := joint.coupling_of(setup):
        detector, cavity, g, photons = coupling
        frame = joint.frame_of(detector.axis)

        def embed(matrix: np.ndarray) -> np.ndarray:
            return np.kron(frame @ matrix @ np.linalg.inv(frame), np.eye(photons**2))

        drive, shift, loss, _ = joint.generators(photons)
        others = replace(
            setup.without_noise(), detectors=[d for d in setup.detectors if d is not detector]
        )
        generator = embed(ensemble_generator(others))
        generator = generator + g * drive + cavity.chi * shift + cavity.linewidth * loss
        start = joint.joint_states(coupling, frame @ start[:, None], cavity.start)[:, 0]
        qubit = np.kron(np.linalg.inv(frame), joint.trace_of(photons))
    if setup.noise_moves_state:
        setup, levels = _with_levels(setup, len(generator) + setup.leaks)
        generator = liouvillian(setup, levels, generator, embed)
        start = np.kron(levels.prior, np.pad(start, (0, setup.leaks)))
        qubit = np.tile(np.pad(qubit, ((0, 0), (0, setup.leaks))), levels.count)
    return np.asarray(qubit @ stationary_projection(generator, start))[:3]


def blind_fidelity(setup: Setup, initial: tuple[float, ...]) -> float:
    """Compute the F of the best guess that ignores the record."""
    return round(float(np.linalg.norm(mean_state(setup, initial))), 12)
