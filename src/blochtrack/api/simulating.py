"""`simulate`, for a setup in any form."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from blochtrack.api.setups import describe
from blochtrack.qubit import simulator
from blochtrack.qubit.feedback.controller import Feedback
from blochtrack.qubit.simulator import Simulation


def simulate(
    setup: Any,
    t_max: float,
    dt: float,
    *,
    shots: int | None = None,
    seed: int | None = None,
    initial: Sequence[float] | np.ndarray | Simulation | None = None,
    save_every: int = 1,
    threads: int | None = None,
    feedback: Feedback | None = None,
) -> Simulation:
    """Simulate the state and the record u = n·r + √tau_meas ξ of each detector.

    The error of any mean is of order dt², and the state stays in the Bloch ball at any dt.

    Args:
        setup: a `Setup`, a `Fit` or the path of a setup file. The last two bring their first
            state. Their reading options play no part.
        t_max: the duration. If dt does not divide it, the last step is shorter.
        dt: the step. It should resolve eta * tau_meas and the drive.
        shots: the number of trajectories, 1 unless given. More leave the first ones unchanged.
        seed: a whole number, or None for a fresh one.
        initial: the Bloch vector at t = 0, by default the centre, or an array (shots, 3). An
            earlier result goes on for t_max more, with its random streams and clock, from its
            `states[:, -1]`, which you may edit. Another seed branches off.
        save_every: the steps between saved states. The final state is always saved.
        threads: by default, every core that the process may use. No result depends on it.
        feedback: a controller that closes the loop. Its delta_t and latency, and t_max, must be
            whole numbers of steps. At delta_t = 0 it acts after every step, and means then err
            by the order dt.

    Returns:
        A `Simulation`, which holds the times, the states and the record.

    Example:
        >>> from blochtrack import Setup
        >>> simulate(Setup.isotropic(eta=0.5), t_max=5, dt=0.01, shots=10, seed=1, save_every=50)
        Simulation(10 shots, 10 samples of 3 detectors, t = 0 to 5)
    """
    described = describe(setup)
    return simulator.simulate(
        described.setup,
        t_max,
        dt,
        shots=shots,
        seed=seed,
        initial=described.initial if initial is None else initial,
        save_every=save_every,
        threads=threads,
        feedback=feedback,
    )
