"""`track`: the state of a qubit from its record."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from blochtrack.lab.findings import Finding, repeated
from blochtrack.lab.fit.diagnosis.stated import diagnose
from blochtrack.lab.fit.estimation.residuals import WIDE
from blochtrack.lab.fit.verdict import judge, judge_a_pass
from blochtrack.lab.inputs import open_inputs
from blochtrack.lab.likelihood.drift import follow_drift
from blochtrack.lab.likelihood.driver import Driver, noise_names
from blochtrack.lab.likelihood.jumps import Visits, coarseness
from blochtrack.lab.likelihood.stating import check_scaled, stated_calibration
from blochtrack.lab.outputs import TABLES, check_outputs, table_writer
from blochtrack.lab.records.options import named
from blochtrack.lab.records.steering import are_vectors
from blochtrack.lab.setups import describe
from blochtrack.lab.track.closed_loop import close_the_loop, in_causal_order
from blochtrack.lab.track.result import Method, Tracking
from blochtrack.qubit.estimators import Estimator, Window, build, refusal
from blochtrack.qubit.estimators.bayes import Bayes
from blochtrack.qubit.estimators.choosing import check_smoothing, chosen_method, make_estimator
from blochtrack.qubit.estimators.general import General
from blochtrack.qubit.estimators.runner import Runner
from blochtrack.qubit.estimators.shaped import Shaped
from blochtrack.qubit.estimators.user import UserEstimator
from blochtrack.qubit.estimators.windows import Rectangular
from blochtrack.qubit.model import Setup
from blochtrack.qubit.simulation.modulation import has_late_drive, is_steered, steered
from blochtrack.support import checks, parallel, progress
from blochtrack.support.errors import FitWarning, InputError, located
from blochtrack.support.files import PICTURES, File, together


def _check_request(driver: Driver, method: str, wanted: dict[str, Any]) -> None:
    """Refuse what this method or this record cannot give, before any work is done."""
    if driver.smooth:
        check_smoothing(driver.estimator)
    steering = driver.record.steering
    if steering and steering.axes is not None and not isinstance(driver.estimator, General):
        raise InputError(f"{method} cannot follow {named('axes')} that turn. Use bayes.")
    for what in (what for what in wanted if wanted[what] and not driver.estimator.is_filter):
        raise InputError(
            f"{method} gives no {what}. Use a filter, such as bayes, for {named(what)}."
        )
    if wanted["validation"] and driver.record.outcomes is None:
        raise InputError(
            f"{named('validation')} needs each shot's final projective result. Name its column or "
            f"dataset with {named('outcomes')}."
        )


def _resume(earlier: Tracking, driver: Driver, method: Method, edges: np.ndarray | None) -> Driver:
    """The driver with the memory that an earlier result left."""
    before = earlier._driver
    record = driver.record
    calibration = driver.calibration
    is_processed = (
        calibration.order or calibration.baselines or calibration.highpass or record.rebin > 1
    )
    if np.ptp(before.record.lengths) or is_processed or record.frequencies or record.delays:
        raise InputError(
            "only shots of one length go on exactly, without whitening, rebin, baseline, highpass, "
            "delay or demodulate. Track the whole record at once, or start anew from the last "
            "states."
        )
    old, new = ((d.estimator.setup, d.record.dt, type(d.estimator)) for d in (before, driver))
    if old != new or earlier._method != method or len(earlier.states) != len(record.lengths):
        raise InputError(
            "initial is a result with another setup, dt, method, tau or number of shots, or only "
            "one of the two has a drive. Use the same, or start anew from initial.states[:, -1]."
        )
    if edges is not None and abs(edges[0] - earlier.times[-1]) > 1e-6 * record.dt:
        raise InputError(
            f"the times start at {edges[0]:.10g}, but initial ends at {earlier.times[-1]:.10g}. "
            "Give times that go on from there."
        )
    runner = before.runner.fork()
    runner.threads = driver.threads
    record = replace(
        record, starts=before.record.starts, prepared=earlier.states[:, -1], preparation_error=0.0
    )
    return replace(driver, record=record, resumed=runner)


def _set_clock(
    driver: Driver, earlier: Tracking | None, method: Method, edges: np.ndarray | None
) -> tuple[Driver, np.ndarray]:
    """The driver for a first or a later piece of a record, and the times of its states."""
    record = driver.record
    if driver.widths is not None:
        check_widths(driver.estimator, driver.widths, record.longest)
    if earlier:
        driver = _resume(earlier, driver, method, edges)
    elif edges is not None:
        runner = Runner(
            driver.estimator, record.initial(driver.initial), driver.threads, record.factors
        )
        driver = replace(driver, resumed=set_start_time(float(edges[0]), runner))
    if edges is not None:
        record = replace(driver.record, starts=0 * record.starts)
        return replace(driver, record=record), edges.astype(float)
    shift, first = (driver.resumed.shift, driver.resumed.samples) if driver.resumed else (0, 0)
    times = np.arange(first, first + record.longest + 1, dtype=float)
    times *= record.dt  # in place, since a long shot has many
    times += shift
    return driver, times


def _run_checks(
    driver: Driver, setup: Setup, is_continued: bool, notes: list[str]
) -> list[Finding]:
    """Run the checks, note what they skip, and have the driver leave glitches out.

    They see the samples up to the first of another width, on the clock of the pulses.
    """
    record = driver.record
    if driver.widths is not None:
        even = np.argmax(np.append(driver.widths, 0) != record.dt)
        record = replace(record, kept=np.minimum(record.kept, even))
    if not (record.longest and record.names):
        return []
    time = driver.resumed.time if driver.resumed else 0
    shifted = build("bayes", setup.later(time), record.dt)
    with threadpool_limits(1):  # the matrices are small, and idle threads of BLAS would spin
        diagnostics = diagnose(replace(driver, record=record, estimator=shifted))
        if driver.widths is None:
            driver.calibration = replace(driver.calibration, limits=diagnostics.limits)
        if is_continued and setup.is_noisy:  # the checks would start without the hidden levels
            notes.append("Under noise or leakage, only a record's first piece is checked in full.")
            return []
        verdict = judge(diagnostics)
    notes += diagnostics.notes + verdict.notes
    return verdict.findings


def _track_into_file(driver: Driver, result: Tracking, path: Path) -> None:
    record = driver.record
    append = None
    if driver.resumed:
        raise InputError("out takes a whole record of one sample width. Leave it out.")
    with ExitStack() as stack, progress.task("Tracking", record.lengths.sum()) as advance:
        for tracked in driver.run(record.spans(uncut=isinstance(driver.estimator, UserEstimator))):
            rows = result._add(tracked).rows(result._every)
            append = append or stack.enter_context(
                table_writer(path, record.labels, list(rows)[1:], result._stamp())
            )
            append(rows)
            advance(int(tracked.chunk.lengths.sum()))


def _track_into_memory(driver: Driver, result: Tracking) -> None:
    record = driver.record
    numbers = 3 + len(noise_names(driver.estimator))  # for each shot and time
    if driver.smooth:
        numbers *= 2
    if driver.innovations:
        numbers += len(record.names)
    if record.name:  # a file's values are read into memory, raw and calibrated
        numbers += 2 * len(record.names)
    checks.fits_in_memory(
        f"The output of {len(record.lengths)} shots of {record.longest} samples",
        8.0 * len(record.lengths) * (record.longest + 1) * numbers,
        "Track fewer shots at a time, or give `out`, which streams the states into a file.",
    )
    result._keep(*driver.run([record.whole()]))


def _advice_on_the_method(driver: Driver, setup: Setup) -> list[str]:
    dt = driver.record.dt
    if is_steered(setup) and not isinstance(driver.estimator, General):
        return [f"This {named('method')} ignores the {named('drive')}. Only bayes follows it."]
    if setup.cavity and not isinstance(driver.estimator, General | UserEstimator):
        return [
            f"This {named('method')} takes the cavity to be infinitely fast. Only bayes knows it."
        ]
    if setup.is_noisy and not isinstance(driver.estimator, General | UserEstimator | Window):
        return [
            f"This {named('method')} runs as if the setup had no noise or leakage. Only bayes "
            "knows them."
        ]
    is_wide = type(driver.estimator) is Bayes and coarseness(setup, dt) > WIDE
    advice = f"On samples this wide, {named('method')} optimal is more accurate."
    return [advice] if is_wide and not refusal("optimal", [setup], [dt]) else []


def track(
    setup: Any,
    record: Any,
    dt: Any = None,
    *,
    initial: "Sequence[float] | np.ndarray | Tracking | None" = None,
    method: Any = "bayes",
    tau: float | None = None,
    parameters: Mapping[str, Any] | str | None = None,
    drive: Any = None,
    check: bool = True,
    smooth: bool = False,
    innovations: bool = False,
    out: File = None,
    save_every: int = 1,
    likelihood: File = None,
    validation: File = None,
    plot: File = None,
    plot_shots: Sequence[Any] | str | None = None,
    jumps: bool | File = False,
    threads: int | None = None,
    **reading: Any,
) -> Tracking:
    """Estimate the Bloch vector along each shot of a record.

    Args:
        setup: a `Setup`, a `Fit` or the path of a setup file. The last two bring their reading
            options and their first state.
        record: a path, what `read_record` gave, or an array (shots, samples, detectors) whose
            short shots are padded with NaN. Once calibrated, a sample is the mean over dt of
            u = n·r + √tau_meas ξ, so that the two eigenstates give ±1.
        dt: the sample width if nothing else gives it, or the n + 1 times of the samples' edges.
        initial: the Bloch vector at t = 0, or an array (shots, 3). An earlier result continues
            where it ended, exactly as if both records had been one.
        method: "bayes", which is the simulator's own step; a binned algorithm ("bayes_vector",
            "rotation", "bayes_sequential", "direction", "optimal", "kalman"); a window
            ("rectangular", "exponential", "triangular", "gaussian", "two_pole"); or your own window
            or estimator, as a function or as "FILE.py:NAME".
        tau: the length of a window. Your own estimator gets it if it has such an argument.
        parameters: further arguments of your own function.
        drive: for a closed loop's record, the mean Ω (shots, samples, 3) that the controller added
            in each stored sample, as an array or a .npy file. If it turned the detectors, give
            their `axes` (shots, samples, detectors, 3) likewise. A `Simulation` has both.
        check: leave glitches out, and warn with `FitWarning` of each finding on the record and of
            those that a fitted setup brings.
        smooth, innovations: also give `past` or `innovations`.
        out: stream the states into this .parquet or .csv file, and keep none in memory.
        save_every: the table has each Nth state, and each shot's last.
        likelihood: write each shot's log-likelihood into this table.
        validation: write the predicted against the observed outcomes, as a table or a picture.
        plot, plot_shots: draw the record and the states of the shots with these labels, or else
            of the first, into this .png, .pdf or .svg file. The result's `plot` draws the same.
        jumps: list the visits of the most likely path as `jumps`. A path also gets that table.
        threads: by default, every core that the process may use. No result depends on it.
        reading: the reading options, such as channels. `outcomes` may also be an array of each
            shot's final projective result along `outcome_axis`, as ±1.

    Returns:
        A `Tracking`, which holds the states, their likelihood and the verdict.

    Example:
        >>> from blochtrack import Setup, simulate
        >>> setup = Setup.isotropic(eta=0.5)
        >>> run = simulate(setup, t_max=5, dt=0.01, shots=10, seed=1)
        >>> np.allclose(track(setup, run.record, dt=0.01).states, run.states)
        True
    """
    checks.single(check=check, smooth=smooth, innovations=innovations, jumps=jumps)
    checks.single(out=out, likelihood=likelihood, validation=validation, plot=plot)
    described = describe(setup)
    threads = parallel.count_threads(threads, named("threads"))
    earlier = initial if isinstance(initial, Tracking) else None
    edges = None
    widths = None
    every = checks.whole(named("save_every"), save_every)
    method, tau = chosen_method(method, tau, parameters)
    chosen = Method(str(method), tau)
    if earlier:
        earlier._in_memory()
    if np.ndim(dt):
        usual = earlier._driver.record.dt if earlier else None
        dt, widths = widths_between(edges := np.array(dt), usual)
    if jumps and (earlier or edges is not None):
        raise InputError(
            f"{named('jumps')} needs a whole record of one sample width. Leave it out."
        )
    jumps_file = None if isinstance(jumps, bool | np.bool_) else jumps
    check_outputs(
        record,
        setup,
        jumps=(jumps_file, TABLES),
        out=(out, TABLES),
        likelihood=(likelihood, TABLES),
        plot=(plot, PICTURES),
        validation=(validation, TABLES + PICTURES),
    )
    axes = reading.pop("axes") if are_vectors(reading.get("axes")) else None
    start: Any = None if earlier else initial
    with together(out, likelihood, validation, plot, jumps_file):
        with open_inputs(described, record, reading | {"dt": dt}, start) as inputs:
            shots, options, first_state, full_setup = inputs
            check_scaled(full_setup)
            if drive is not None or axes is not None:
                shots, full_setup = close_the_loop(shots, full_setup, drive, axes)
            with located(shots.name):
                calibration = stated_calibration(shots, full_setup, options)
                if options.drift and (earlier or edges is not None):
                    raise InputError(
                        f"{named('drift')} needs a whole record of one sample width. Leave it out."
                    )
                if options.drift:
                    shots = follow_drift(
                        shots, calibration, full_setup, first_state, options.drift, threads
                    )
            if drive is not None and earlier:
                full_setup = steered(full_setup, has_late_drive(earlier._setup))
            elif drive is not None:
                full_setup = in_causal_order(full_setup, shots, calibration, first_state)
            estimator = make_estimator(full_setup, shots.dt, method, tau)
            driver = Driver(
                shots,
                calibration,
                estimator,
                first_state,
                threads,
                smooth,
                innovations,
                widths,
                noise=True,
            )
            wanted = {
                "likelihood": likelihood,
                "innovations": innovations,
                "validation": validation,
            }
            _check_request(driver, str(method), wanted)
            if described._needs_initial and initial is None and shots.prepared is None:
                raise InputError(
                    "the fit had a first state for each shot. Give those as initial again, or name "
                    f"their column with {named('prepared')}."
                )
            driver, times = _set_clock(driver, earlier, chosen, edges)
            result = Tracking(driver, full_setup, chosen, times, every, options)
            result.notes += _advice_on_the_method(driver, full_setup)
            result._choose(plot_shots, Visits(shots, full_setup, first_state) if jumps else None)
            is_checked = check and (not earlier or estimator.is_filter)
            findings = (
                _run_checks(driver, full_setup, bool(earlier), result.notes) if is_checked else []
            )
            if out:
                _track_into_file(driver, result, Path(out))
            else:
                _track_into_memory(driver, result)
        result.findings = repeated(
            findings + (judge_a_pass(driver) if check else []), described.findings
        )
        driver.record = driver.record.without_source()  # so that the result can be pickled
        if earlier and result.log_likelihood is not None:
            result.log_likelihood += np.asarray(earlier.log_likelihood)
        result._save(likelihood, validation, plot, jumps_file)
    for finding in result.findings if check else ():
        warnings.warn(finding.message, FitWarning, stacklevel=2)
    return result


def widths_between(edges: np.ndarray, usual: float | None) -> tuple[float, np.ndarray]:
    """Give the usual width and each sample's (n,), from the times of the edges (n + 1,).

    Widths that differ from the usual one by rounding are set to it.
    """
    if edges.ndim != 1 or edges.dtype.kind not in "iuf" or len(edges) < 2:
        raise InputError(
            "dt must be a number, or the times of the samples' edges, not an array of the shape "
            f"{edges.shape}."
        )
    widths = np.diff(edges.astype(float))
    for i in np.flatnonzero(~((widths > 0) & np.isfinite(widths)))[:1]:
        raise InputError(
            f"the times must rise, but go from {edges[i]} to {edges[i + 1]} at index {i}."
        )
    rounding = 1e-12 * widths.max()
    if edges.dtype.kind == "f":
        rounding += 4 * np.spacing(np.abs(edges).max())
    typical = usual or float(np.sort(widths)[len(widths) // 2])
    same = np.abs(widths - typical) <= rounding
    usual = usual or float(f"{widths[same].mean():.14g}")
    return usual, np.where(same, usual, widths)


def set_start_time(time: float, runner: Runner) -> Runner:
    """Set a fresh runner's clock. A continued simulation keeps its order of the detectors."""
    dt = runner.estimator.dt
    runner.samples = 0 if isinstance(runner.estimator, Window) else round(time / dt) % 2
    runner.shift = time - runner.samples * dt
    return runner


def check_widths(estimator: Estimator, widths: np.ndarray, samples: int) -> None:
    if len(widths) != samples:
        raise InputError(
            f"dt must be a number, or the {samples + 1} times of the samples' edges, not "
            f"{len(widths) + 1} times."
        )
    if isinstance(estimator, UserEstimator) and (widths != estimator.dt).any():
        raise InputError(
            f"{estimator.function} is given one dt, but the samples differ in width. Leave out "
            "those of another width."
        )
    if isinstance(estimator, Rectangular | Shaped) and (widths[:-1] != estimator.dt).any():
        raise InputError(
            "this window needs samples of one width, except for the last. Use exponential."
        )
