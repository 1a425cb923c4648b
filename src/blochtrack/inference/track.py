"""`track`: the state of a qubit from its record."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from blochtrack import checks
from blochtrack.errors import FitWarning, InputError
from blochtrack.estimators.runner import Runner, make_estimator
from blochtrack.inference.check import diagnose, sample_of_array
from blochtrack.model import Setup, check_setup


@dataclass(frozen=True, repr=False, eq=False)
class Tracking:
    """The result of `track`.

    Attributes:
        times: (n + 1,)
        states: (shots, n + 1, 3). A filter gives the state, any other method a unit direction.
        log_likelihood: (shots,), the logarithm of the probability density of each shot's samples.
            It is None unless the method is a filter.
    """

    times: np.ndarray
    states: np.ndarray
    log_likelihood: np.ndarray | None
    _tracker: Runner
    _settings: tuple[Any, ...]

    def __repr__(self) -> str:
        return (
            f"Tracking({len(self.states)} shots, {len(self.times) - 1} samples, "
            f"t = {self.times[0]:g} to {self.times[-1]:g})"
        )


def _as_record(given: Any, setup: Setup) -> np.ndarray:
    try:
        record = np.asarray(given)
    except ValueError:
        raise InputError(
            "record must be one array, but its shots differ in length. Track each length apart, "
            "or use the command `blochtrack track`."
        ) from None
    if record.dtype.kind not in "iuf":
        raise InputError(f"record must hold real numbers, not {record.dtype}. Convert it.")
    if np.ma.is_masked(given):
        raise InputError("record has masked samples. Cut each shot before its first one.")
    count = len(setup.detectors)
    if record.ndim not in (2, 3) or record.shape[-1] != count:
        raise InputError(
            f"record must have the shape (shots, samples, {count}) or (samples, {count}) for the "
            f"detectors {setup.names}, not {record.shape}. Reorder or add axes."
        )
    record = record[None] if record.ndim == 2 else record
    if place := checks.first_unusable(record):
        raise InputError(
            f"record{list(place)} is {record[place]}, which is no signal. Cut the shot before it."
        )
    return record


def track(
    setup: Setup,
    record: Any,
    dt: float,
    *,
    initial: "Sequence[float] | np.ndarray | Tracking" = (0, 0, 0),
    method: str = "bayes",
    tau: float | None = None,
    check: bool = True,
) -> Tracking:
    """Estimate the Bloch vector along each shot of a record.

    Args:
        record: (shots, samples, detectors), or (samples, detectors) for one shot. A sample is the
            mean over dt of u = n·r + √tau_meas ξ, so that the two eigenstates give ±1.
        initial: the Bloch vector at t = 0, or an array (shots, 3). An earlier result continues
            where it ended, exactly as if both records had been one.
        method: "bayes", which is the simulator's own step; a binned algorithm ("bayes_vector",
            "rotation", "bayes_sequential", "direction", "optimal"); or a window ("rectangular",
            "exponential") of length `tau`.
        check: warn with `FitWarning` if the record does not behave as the setup predicts.

    >>> from blochtrack import simulate
    >>> setup = Setup.isotropic(eta=0.5)
    >>> run = simulate(setup, t_max=5, dt=0.01, shots=10, seed=1)
    >>> np.allclose(track(setup, run.record, dt=0.01).states, run.states)
    True
    """
    check_setup(setup)
    dt, record = checks.positive("dt", dt), _as_record(record, setup)
    shots, samples, _ = record.shape
    estimator = make_estimator(setup, dt, method, tau)
    checks.fits_in_memory(
        f"The output of {shots} shots of {samples} samples",
        24.0 * shots * (samples + 1),
        "Track fewer shots at a time, or use the command `blochtrack track`, which streams.",
    )
    settings = setup, dt, type(estimator), tau, shots
    if isinstance(initial, Tracking):
        if initial._settings != settings:
            raise InputError(
                "initial is a result with another setup, dt, method, tau or number of shots. "
                "Use the same, or start anew from initial.states[:, -1]."
            )
        tracker, start, earlier = initial._tracker.fork(), initial.states[:, -1], initial
    else:
        start = checks.bloch_vectors("initial", initial, shots)
        tracker, earlier = Runner(estimator, start), None
    if check and (earlier is None or estimator.is_filter):
        for finding in diagnose(sample_of_array(setup, dt, record, start)):
            warnings.warn(finding.in_words(flags=False), FitWarning, stacklevel=2)

    times = dt * np.arange(tracker.samples, tracker.samples + samples + 1)
    states = np.empty((shots, samples + 1, 3))
    states[:, 0] = start
    log_likelihood = tracker.feed(record, states[:, 1:])
    if earlier and earlier.log_likelihood is not None:
        log_likelihood += earlier.log_likelihood
    return Tracking(
        times, states, log_likelihood if estimator.is_filter else None, tracker, settings
    )
