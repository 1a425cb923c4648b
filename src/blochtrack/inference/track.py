"""`track`: the state of a qubit from its record."""

import copy
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from blochtrack import checks, parallel
from blochtrack.errors import FitWarning, InputError
from blochtrack.estimators import Estimator, Window
from blochtrack.estimators.runner import Runner, UnusableSample, check_smoothing, make_estimator
from blochtrack.estimators.windows import Rectangular
from blochtrack.inference.check import diagnose
from blochtrack.inference.sample import sample_of_array
from blochtrack.model import Setup, check_setup


@dataclass(frozen=True, repr=False, eq=False)
class Tracking:
    """The result of `track`.

    Attributes:
        times: (n + 1,)
        states: (shots, n + 1, 3). A filter gives the state, any other method a unit direction.
        log_likelihood: (shots,), the logarithm of the probability density of each shot's samples.
            It is None unless the method is a filter.
        past: (shots, n + 1, 3) with `smooth`. Each component is the expected result of a projective
            measurement at that time, given the whole record. It may lie outside the ball.
        innovations: (shots, n, detectors) with `innovations`: each sample less its prediction, over
            its predicted spread.
    """

    times: np.ndarray
    states: np.ndarray
    log_likelihood: np.ndarray | None
    _tracker: Runner
    _settings: tuple[Any, ...]
    past: np.ndarray | None = None
    innovations: np.ndarray | None = None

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
    return record[None] if record.ndim == 2 else record


def _widths(times: Any, samples: int, usual: float | None) -> tuple[float, np.ndarray]:
    """The usual width and each sample's. Those that differ from it by rounding become it."""
    edges = np.asarray(times)
    if edges.shape != (samples + 1,) or edges.dtype.kind not in "iuf" or not samples:
        raise InputError(
            f"dt must be a number, or the {samples + 1} times of the samples' edges, not an array "
            f"of the shape {edges.shape}."
        )
    widths = np.diff(edges.astype(float))
    for i in np.flatnonzero(~((widths > 0) & np.isfinite(widths)))[:1]:
        raise InputError(
            f"the times must rise, but go from {edges[i]} to {edges[i + 1]} at index {i}."
        )
    rounding = (
        4 * np.spacing(np.abs(edges).max()) * (edges.dtype.kind == "f") + 1e-12 * widths.max()
    )
    typical = usual or float(np.sort(widths)[samples // 2])
    same = np.abs(widths - typical) <= rounding
    usual = usual or float(f"{widths[same].mean():.14g}")
    return usual, np.where(same, usual, widths)


def _final_effects(outcomes: Any, axis: Any, shots: int) -> np.ndarray:
    if outcomes is None:
        return np.zeros((shots, 3))
    if np.shape(outcomes) != (shots,) or not np.isin(outcomes, (-1, 0, 1)).all():
        raise InputError(
            f"outcomes must be {shots} results, one for each shot: +1 along the axis, else -1 or 0."
        )
    return np.outer(
        np.where(np.asarray(outcomes) > 0, 1.0, -1.0), checks.unit_axis("outcome_axis", axis)
    )


def _check_request(
    estimator: Estimator, widths: np.ndarray | None, smooth: bool, innovations: bool
) -> None:
    if smooth:
        check_smoothing(estimator)
    if innovations and not estimator.is_filter:
        raise InputError(
            "innovations need a method that predicts the samples. Use a filter, such as bayes."
        )
    if (
        isinstance(estimator, Rectangular)
        and widths is not None
        and (widths[:-1] != estimator.dt).any()
    ):
        raise InputError(
            "method rectangular needs samples of one width, except for the last. Use exponential."
        )


def track(
    setup: Setup,
    record: Any,
    dt: Any,
    *,
    initial: "Sequence[float] | np.ndarray | Tracking" = (0, 0, 0),
    method: str = "bayes",
    tau: float | None = None,
    check: bool = True,
    smooth: bool = False,
    innovations: bool = False,
    outcomes: Any = None,
    outcome_axis: Any = "z",
    threads: int | None = None,
) -> Tracking:
    """Estimate the Bloch vector along each shot of a record.

    Args:
        record: (shots, samples, detectors), or (samples, detectors) for one shot. A sample is the
            mean over dt of u = n·r + √tau_meas ξ, so that the two eigenstates give ±1.
        dt: the sample width, or the n + 1 times of the samples' edges.
        initial: the Bloch vector at t = 0, or an array (shots, 3). An earlier result continues
            where it ended, exactly as if both records had been one.
        method: "bayes", which is the simulator's own step; a binned algorithm ("bayes_vector",
            "rotation", "bayes_sequential", "direction", "optimal", "kalman"); or a window
            ("rectangular", "exponential") of length `tau`.
        check: warn with `FitWarning` if the record does not behave as the setup predicts.
        smooth, innovations: also give `past` or `innovations`.
        outcomes: for smoothing, each shot's final projective result along `outcome_axis`, as ±1.
        threads: by default, every core that the process may use. No result depends on it.

    >>> from blochtrack import simulate
    >>> setup = Setup.isotropic(eta=0.5)
    >>> run = simulate(setup, t_max=5, dt=0.01, shots=10, seed=1)
    >>> np.allclose(track(setup, run.record, dt=0.01).states, run.states)
    True
    """
    check_setup(setup)
    record, threads = _as_record(record, setup), parallel.count_threads(threads)
    shots, samples, count = record.shape
    earlier, edges, widths = initial if isinstance(initial, Tracking) else None, None, None
    if np.ndim(dt):
        edges = np.array(dt)
        dt, widths = _widths(edges, samples, earlier._tracker.estimator.dt if earlier else None)
    estimator = make_estimator(setup, dt := checks.positive("dt", dt), method, tau)
    _check_request(estimator, widths, smooth, innovations)
    if outcomes is not None and not smooth:
        raise InputError(
            "outcomes only inform the past states. Give smooth=True, or leave them out."
        )
    checks.fits_in_memory(
        f"The output of {shots} shots of {samples} samples",
        8.0 * shots * (samples + 1) * (3 + 3 * bool(smooth) + count * bool(innovations)),
        "Track fewer shots at a time, or use the command `blochtrack track`, which streams.",
    )
    settings = setup, dt, type(estimator), tau, shots
    if earlier:
        if earlier._settings != settings:
            raise InputError(
                "initial is a result with another setup, dt, method, tau or number of shots. "
                "Use the same, or start anew from initial.states[:, -1]."
            )
        if edges is not None and abs(edges[0] - earlier.times[-1]) > 1e-6 * dt:
            raise InputError(
                f"the times start at {edges[0]:.10g}, but initial ends at "
                f"{earlier.times[-1]:.10g}. Give times that go on from there."
            )
        tracker, start = earlier._tracker.fork(), earlier.states[:, -1]
    else:
        start = checks.bloch_vectors("initial", initial, shots)
        tracker = Runner(estimator, start)
        if edges is not None:  # a continued simulation goes on with its order of the detectors
            tracker.samples = 0 if isinstance(estimator, Window) else round(edges[0] / dt) % 2
            tracker.shift = float(edges[0]) - tracker.samples * dt
    tracker.threads = threads
    at_start = copy.copy(tracker)
    times = (
        tracker.shift + dt * np.arange(tracker.samples, tracker.samples + samples + 1)
        if edges is None
        else edges.astype(float)
    )
    states, past = np.empty((shots, samples + 1, 3)), None
    surprises = np.empty(record.shape) if innovations else None
    try:
        log_likelihood = tracker.feed(record, states[:, 1:], widths=widths, innovations=surprises)
    except UnusableSample:
        place = checks.first_unusable(record) or ()
        raise InputError(
            f"record{list(place)} is {record[place]}, which is no signal. Cut the shot before it."
        ) from None
    states[:, 0] = start
    if smooth:
        past, _ = at_start.smooth(
            record, states, _final_effects(outcomes, outcome_axis, shots), widths=widths
        )
    if check and (earlier is None or estimator.is_filter):
        even = samples if widths is None else int(np.argmax(np.append(widths, 0) != dt))
        for finding in diagnose(
            sample_of_array(setup, dt, record[:, :even], start, at_start.time, threads)
        ):
            warnings.warn(finding.in_words(flags=False), FitWarning, stacklevel=2)
    if earlier and earlier.log_likelihood is not None:
        log_likelihood += earlier.log_likelihood
    return Tracking(
        times,
        states,
        log_likelihood if estimator.is_filter else None,
        tracker,
        settings,
        past,
        surprises,
    )
