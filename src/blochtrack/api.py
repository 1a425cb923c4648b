"""The public functions that take a setup in any form: `simulate` and the exact results."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from blochtrack.lab.setups import describe
from blochtrack.qubit import simulator
from blochtrack.qubit.feedback.controller import Feedback
from blochtrack.qubit.model import AXES, Detector, Setup
from blochtrack.qubit.simulator import Simulation
from blochtrack.qubit.theory import linear
from blochtrack.qubit.theory.exact.fidelity import linear_fidelity
from blochtrack.qubit.theory.exact.weights import of_window
from blochtrack.qubit.theory.profiles import SHAPES
from blochtrack.support import checks
from blochtrack.support.errors import InputError, located
from blochtrack.support.user_code.parameters import built_in_or_function, with_parameters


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
            by the order dt. Where a run goes on under an equal controller, that keeps its
            estimate, its waiting commands and the `memory` of your own law.

    Returns:
        A `Simulation`, which holds the times, the states and the record.

    Example:
        >>> from blochtrack import Setup
        >>> simulate(Setup.isotropic(eta=0.5), t_max=5, dt=0.01, shots=10, seed=1, save_every=50)
        Simulation(10 shots, 10 samples of 3 detectors, t = 0 to 5)
    """
    described = describe(setup)
    if isinstance(feedback, Feedback) and feedback.assumed is not None:
        with located("assumed"):
            feedback = replace(feedback, assumed=describe(feedback.assumed).setup)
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


def kalman_coefficients(setup: Any, dt: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Compute the best linear filter on bins: r ← a @ r + b @ u + c.

    u holds a bin's mean signals, and r then estimates the Bloch vector at that bin's end.

    Args:
        setup: a `Setup`, a `Fit` or the path of a setup file. It must be stationary, so it can
            have no pulses.
        dt: the width of a bin.

    Returns:
        The arrays a, b and c, of the shapes (3, 3), (3, detectors) and (3,).

    Example:
        >>> from blochtrack import Setup
        >>> a, b, c = kalman_coefficients(Setup.isotropic(eta=1), dt=0.05)
        >>> print(a.diagonal().round(3), b.diagonal().round(3))
        [0.917 0.917 0.917] [0.035 0.035 0.035]
    """
    return linear.kalman_coefficients(describe(setup).setup, dt)


def _setup_of(setup: Any, eta: Any, tau_meas: Any) -> tuple[Setup, checks.Vector]:
    if setup is None:
        tau_meas, eta = (1 if number is None else number for number in (tau_meas, eta))
        return Setup([Detector(axis, tau_meas, eta) for axis in AXES]), (0.0, 0.0, 0.0)
    if eta is not None or tau_meas is not None:
        raise InputError("setup describes the detectors itself. Leave out eta and tau_meas.")
    described = describe(setup)
    if not described.setup.detectors:
        raise InputError("the setup has no detector, so there is no signal. Add one.")
    if described.setup.pulses:
        raise InputError("a setup with pulses has no stationary fidelity. Remove them.")
    if described.setup.cavity or described.setup.is_noisy:
        cause = "behind a cavity" if described.setup.cavity else "under noise or leakage"
        raise InputError(f"there is no exact fidelity {cause}. Run a windows study, or remove it.")
    return described.setup, described.initial


def window_fidelity(
    window: Any,
    tau: Any,
    eta: float | None = None,
    *,
    tau_meas: float | None = None,
    latency: float = 0.0,
    response_time: float = 0.0,
    setup: Any = None,
    parameters: Mapping[str, Any] | None = None,
) -> Any:
    """Compute the exact stationary fidelity of a window (Eq. 9).

    Args:
        window: "rectangular", "exponential", "triangular", "gaussian" or "two_pole"; or a function
            that gives the weight at each age in units of tau, itself or as "FILE.py:NAME".
        tau: the window's length, as a number or an array.
        eta, tau_meas: of each of the paper's three detectors. Both are 1 unless given.
        latency: how late the estimate comes.
        response_time: of a low-pass between the detectors and the window.
        setup: in place of the paper's, as a `Setup`, a `Fit` or the path of a setup file. It may
            have no pulses, cavity, noise or leakage.
        parameters: further arguments of the function.

    Returns:
        The mean component of the Bloch vector along the estimate, in the shape of `tau`. It is
        right to 2e-5, and NaN in the rare case that this cannot be reached.

    Example:
        >>> round(window_fidelity("exponential", tau=0.6, eta=1.0), 3)
        0.936
        >>> round(window_fidelity(lambda age: np.clip(1 - age, 0, None), tau=1.4), 3)
        0.926
    """
    shape = with_parameters(built_in_or_function(SHAPES)("window", window), parameters)
    qubit, initial = _setup_of(setup, eta, tau_meas)
    latency = checks.not_negative("latency", latency)
    response_time = checks.not_negative("response_time", response_time)

    def one(value: object) -> float:
        weights = of_window(qubit, shape, checks.positive("tau", value))
        return linear_fidelity(qubit, initial, weights, latency, response_time)

    if np.ndim(tau) == 0:
        return one(tau)
    return np.reshape([one(value) for value in np.ravel(tau)], np.shape(tau))
