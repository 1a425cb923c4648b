"""`fit`: a setup and a calibration from a record, by maximum likelihood."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from blochtrack import checks, parallel, wording
from blochtrack.errors import FitWarning, InputError
from blochtrack.inference.fitting.arrays import ArrayRecord
from blochtrack.inference.fitting.data import Raw
from blochtrack.inference.fitting.names import free_names
from blochtrack.inference.fitting.search import search
from blochtrack.inference.fitting.trial import Chain, Trial
from blochtrack.inference.sample import Sample
from blochtrack.model import Setup, check_setup

_FEWEST_SAMPLES = 50


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """The result of `fit`.

    Attributes:
        setup, initial: with the fitted values.
        reading: the options with which `read_record` calibrates the record.
        log_likelihood: of the raw values, along the IQ angle and after rebinning.
        table: parameter, value and stderr. The error is infinite for a parameter that the record
            does not determine, and NaN if the search did not converge.
        covariance: by parameter.
        warnings: what is in doubt, and where the model does not fit.
        notes: signs that the record leaves open and the guess or the outcomes have settled.
        verdict: on the model, in a sentence.
    """

    setup: Setup
    initial: checks.Vector
    reading: dict[str, Any]
    log_likelihood: float
    table: pd.DataFrame
    covariance: pd.DataFrame
    warnings: list[str]
    notes: list[str]
    verdict: str
    _sample: Sample

    def __repr__(self) -> str:
        width = max(map(len, self.table["parameter"]), default=0)
        lines = []
        for name, value, error in self.table.itertuples(index=False):
            lines.append(
                f"{name:{width}}  {wording.with_error(value, error)}"
                + " (not determined)" * (error == np.inf)
            )
        rebin = [f"{'rebin':{width}}  {self.reading['rebin']}"] * (self.reading["rebin"] > 1)
        return "\n".join([*lines, *rebin, self.verdict])


def fit_record(record: Raw, guess: Trial, free: Sequence[str], threads: int) -> Fit:
    """`free` comes from `free_names`."""
    names = guess.setup.names
    real = [
        f"iq_angle.{name}" for name, paired in zip(names, record.paired, strict=True) if not paired
    ]
    if not set(free := [name for name in free if name not in real]) - {"rebin"}:
        raise InputError("iq_angle cannot be fitted, as the values are real. Free something else.")
    if record.prepared is not None and any(name.startswith("initial") for name in free):
        raise InputError(
            "initial cannot be free, as each shot has its own first state. Leave it out."
        )
    if (count := record.lengths.sum()) < _FEWEST_SAMPLES or record.lengths.max() < 2:
        raise InputError(
            f"the record has {count} samples, and a fit needs {_FEWEST_SAMPLES} in shots of at "
            "least 2. Give more."
        )
    with threadpool_limits(1):  # sums keep their order, and `threads` is all that runs
        errors, rebinned, log_likelihood, notes, unsettled, doubts, misfits, sample = search(
            record, guess, free, threads
        )
    chains = errors.trial.chains
    reading: dict[str, Any] = {"dt": float(f"{record.dt / record.rebin:.15g}")}
    reading |= {"iq_angle": [chain.angle for chain in chains]} if any(record.paired) else {}
    reading |= {
        "offset": [chain.offset for chain in chains],
        "gain": [chain.gain for chain in chains],
    }
    reading |= {"rebin": rebinned.rebin, "whitening": [list(chain.whitening) for chain in chains]}
    verdict = "The model fits: its innovations are white, also at low frequency."
    if misfits or np.isnan(errors.stderr).any():
        verdict = "The model does not fit, so neither the values nor the states can be trusted."
    elif doubts:
        verdict = "The model fits, but some of the result is in doubt: see the warnings."
    table = pd.DataFrame(
        {"parameter": errors.names, "value": errors.values, "stderr": errors.stderr}
    )
    covariance = pd.DataFrame(errors.covariance, errors.names, errors.names)
    return Fit(
        errors.trial.setup,
        errors.trial.initial,
        reading,
        log_likelihood,
        table,
        covariance,
        misfits + doubts + unsettled,
        notes,
        verdict,
        sample,
    )


def fit(
    setup: Setup,
    record: Any,
    dt: float,
    *,
    initial: Sequence[float] | np.ndarray = (0, 0, 0),
    free: Sequence[str] = (),
    calibrate: bool = True,
    threads: int | None = None,
) -> Fit:
    """Fit a setup and a calibration to a record, without labels.

    It warns with `FitWarning` of whatever is in doubt, and raises `InputError` if the record shows
    no sign of a qubit.

    Args:
        setup: the guess. What is not fitted keeps its value.
        record: raw values (shots, samples, detectors), complex for I and Q. Two detectors may share
            one complex channel. Short shots are padded with NaN.
        initial: the Bloch vector at t = 0, or an array (shots, 3).
        free: parameters to fit, by the names of a sweep, such as "rabi.y" or "detectors.uz.eta".
        calibrate: also fit offset, gain, iq_angle, whitening, rebin and each dispersive detector's
            tau_meas. Otherwise `free` may name any of them.
        threads: by default, every core that the process may use. No result depends on it.

    >>> from blochtrack import Detector, simulate
    >>> setup = Setup([Detector("z", tau_meas=0.5)], rabi=(0, 3, 0))
    >>> run = simulate(setup, 4, 0.005, shots=500, seed=1, initial=(0, 0, 1), save_every=4)
    >>> guess = Setup([Detector("z")], rabi=(0, 2, 0))
    >>> fitted = fit(guess, 2048 - 40 * run.record, 0.02, initial=(0, 0, 1), free=["rabi.y"])
    >>> round(fitted.setup.rabi[1]), round(fitted.reading["gain"][0], -1)
    (3, -40.0)
    """
    check_setup(setup)
    names = free_names(setup, free, calibrate)
    raw = ArrayRecord(record, setup, checks.positive("dt", dt), initial)
    if raw.paired[0] and not all(f"iq_angle.{name}" in names for name in setup.names):
        raise InputError(
            "record is complex. Add iq_angle to free, or give the quadrature that carries the "
            "signal."
        )
    start = (0.0, 0.0, 0.0) if raw.prepared is not None else checks.bloch_vector("initial", initial)
    fitted = fit_record(raw, plain_trial(setup, start), names, parallel.count_threads(threads))
    for message in fitted.warnings:
        warnings.warn(message, FitWarning, stacklevel=2)
    return fitted


def plain_trial(setup: Setup, initial: checks.Vector) -> Trial:
    count = len(setup.detectors)
    return Trial(setup, initial, (Chain(),) * count, (None,) * count)
