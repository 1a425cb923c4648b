"""`fit`: a setup and a calibration from a record, by maximum likelihood."""

import math
import os
import textwrap
import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from blochtrack.lab.findings import VERDICTS, in_words, status_of
from blochtrack.lab.fit.diagnosis.diagnostics import Diagnostics
from blochtrack.lab.fit.estimation.problem import Problem
from blochtrack.lab.fit.estimation.uncertainty import uncertainty_of
from blochtrack.lab.fit.stages import fit_record
from blochtrack.lab.inputs import Measurement, open_inputs
from blochtrack.lab.likelihood.calibration import Calibration
from blochtrack.lab.likelihood.model import Model
from blochtrack.lab.outputs import draw
from blochtrack.lab.records.options import named
from blochtrack.lab.records.record import Record
from blochtrack.lab.setups import Described, describe
from blochtrack.qubit.parameters import free_parameters, held_parameters, with_free_cavity
from blochtrack.qubit.simulation.modulation import envelopes_of, plain
from blochtrack.support import checks, parallel, wording
from blochtrack.support.errors import FitWarning, located
from blochtrack.support.tables import write_tables

_SETTLED = 1e-3  # of the signal
_COLUMNS = ["parameter", "value", "stderr"]
_CALIBRATION = "iq_angle", "offset", "gain", "envelope", "baseline", "delay", "highpass"


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Fit(Described):
    """The result of `fit`. `track` and `read_record` take it as their setup.

    Attributes:
        setup, initial: with the fitted values.
        reading: the options that read and calibrate the record.
        status: "ok", "doubtful" or "misfit".
        findings: each `Finding`, of what is in doubt and of where the model does not fit.
        notes: what was assumed or settled, such as a sign that the guess decided.
        table: parameter, value and stderr. The error is infinite for a parameter that the record
            does not determine, and NaN if the search did not converge.
        covariance: by parameter.
        rates: for quantum jumps, the rows rate_up and rate_down of such a table.
        log_likelihood: of every raw value, along the IQ angle and after rebinning.
        verdict, warnings: the status as a sentence, and the findings' messages.
    """

    notes: list[str] = field(default_factory=list)
    table: pd.DataFrame
    covariance: pd.DataFrame
    rates: pd.DataFrame
    log_likelihood: float
    _fit_notes: list[str]  # the notes that are the fit's own, and not the reader's
    _source: str
    _diagnostics: Diagnostics
    _visits: pd.DataFrame | None

    @property
    def status(self) -> str:
        return status_of(self.findings)

    @property
    def verdict(self) -> str:
        return VERDICTS[self.status]

    @property
    def warnings(self) -> list[str]:
        return [finding.message for finding in self.findings]

    def _format_values(self) -> list[str]:
        """List the physics, and then the calibration with each whitening in one line."""
        physics = {}
        calibration = {}
        whitenings = defaultdict(list)
        for name, value, error in [*self.table.values, *self.rates.values]:
            key = name.partition(".")[0]
            text = wording.measured(value, error)
            if error == np.inf:
                text += " (not determined)"
            elif "rabi" in name.split(".")[-2:-1]:
                text += f", which is {wording.measured(value / math.tau, error / math.tau)} cycles"
                text += f" per {self.reading.get('time_unit', 'unit of time')}"
            if key == "whitening":
                whitenings[name.rpartition(".")[0]].append(wording.rounded(value, error))
            elif key in _CALIBRATION:
                calibration[name] = text
            else:
                physics[name] = text
        rows = physics | calibration | {name: ", ".join(a) for name, a in whitenings.items()}
        if self.setup.noise and not any(name.startswith("iq_angle") for name in rows):
            for name, angle in zip(
                self.setup.names, self.reading.get("iq_angle", ()), strict=False
            ):
                rows[f"iq_angle.{name}"] = f"{angle:.3g} (held)"
        if self.reading["rebin"] > 1:
            rows["rebin"] = str(self.reading["rebin"])
        if "drift" in self.reading:
            rows["drift"] = f"followed over a time of {self.reading['drift']:g}"
        width = max(map(len, rows), default=0)
        return [f"{name:{width}}  {text}" for name, text in rows.items()]

    def __repr__(self) -> str:
        notes = [f"Note: {note}" for note in self._fit_notes]
        return "\n".join([*in_words(self.findings), *self._format_values(), *notes])

    def _text(self) -> str:
        comments = [f"Fitted to {self._source!r}.", *self._format_values()]
        comments += [line for note in self._fit_notes for line in textwrap.wrap(note, 98)]
        return "".join(f"# {line}\n" for line in comments) + self._file_content()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the setup file, with its reading options and its verdict."""
        write_tables({Path(path): self._text()})

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draw the record against the model into a .png, .pdf or .svg file."""
        codes = {finding.code for finding in self.findings}
        title = f"{self._source}: {self.status}"
        if codes:
            title += f" ({', '.join(sorted(codes))})"
        shown = self._diagnostics, self._visits, title, codes, self.reading.get("time_unit")
        draw(f"{__package__}.figure", "fit", path, *shown)


def _ring_up_options(model: Model) -> dict[str, list[list[float]]]:
    """The fitted envelopes and baselines as reading options, each until it has settled."""

    def trim(curve: tuple[float, ...], final: float) -> list[float]:
        end = np.flatnonzero(abs(np.subtract(curve, final)) > _SETTLED).max(initial=-1) + 1
        return [round(value, 5) for value in curve[:end]]

    curves = {"envelope": (envelopes_of(model.setup), 1), "baseline": (model.baselines, 0)}
    return {
        key: [trim(curve, final) for curve in per_detector]
        for key, (per_detector, final) in curves.items()
        if model.ring_ups and any(per_detector)
    }


def _error_probabilities(record: Record) -> dict[str, Any]:
    """Give the errors of the labels and of the outcomes as reading options, unless they are 0."""
    probabilities: dict[str, Any] = {}
    if record.preparation_error:
        probabilities["preparation_error"] = record.preparation_error
    if any(record.outcome_error):
        probabilities["outcome_error"] = list(record.outcome_error)
    return probabilities


def fit(
    setup: Any,
    record: Any,
    dt: float | None = None,
    *,
    initial: Sequence[float] | np.ndarray | None = None,
    free: Sequence[str] | str | None = (),
    hold: Sequence[str] | str | None = (),
    calibrate: bool = True,
    threads: int | None = None,
    **reading: Any,
) -> Fit:
    """Fit a setup and a calibration to a record, without labels.

    It warns with `FitWarning` of each finding, and raises `InputError` if the record shows no sign
    of a qubit.

    Args:
        setup: the guess, as a `Setup` or the path of a setup file. What is not fitted is kept.
        record: a path, what `read_record` gave, or raw values (shots, samples, detectors). They
            are complex for I and Q, and short shots are padded with NaN.
        dt: the sample width, if nothing else gives it.
        initial: the Bloch vector at t = 0, or an array (shots, 3). It overrides the setup file's.
        free: parameters to fit, by the names of a sweep, such as "rabi.y" or "detectors.uz.eta".
            "cavity" gives the dispersive detector one if it has none, and fits its linewidth.
            "drift" follows a drifting offset, over the time that predicts it best.
        hold: parameters that keep their value, whatever else would free them. It also forbids
            what the fit would adopt: "noise", "noise.offset", "leakage", "highpass", "cavity".
        calibrate: also fit offset, gain, iq_angle, whitening, rebin and each dispersive detector's
            tau_meas. If the record asks for it, also free what stands at its default, such as
            eta, t1, initial, a detuning, or the errors of labels and outcomes, and adopt a wider
            model, such as one with a spur or with leakage.
            Otherwise only what `free` names is fitted.
        threads: by default, every core that the process may use. No result depends on it.
        reading: the reading options, such as channels. `outcomes` may also be an array.

    Returns:
        A `Fit`, which holds the values with their errors, and the verdict.

    Example:
        >>> from blochtrack import Detector, Setup, simulate
        >>> setup = Setup([Detector("z", tau_meas=0.5)], rabi=(0, 3, 0))
        >>> run = simulate(setup, 4, 0.005, shots=500, seed=1, initial=(0, 0, 1), save_every=4)
        >>> guess = Setup([Detector("z")], rabi=(0, 2, 0))
        >>> fitted = fit(guess, 2048 - 40 * run.record, 0.02, initial=(0, 0, 1), free=["rabi.y"])
        >>> fitted.status, round(fitted.setup.rabi[1]), round(fitted.reading["gain"][0], -1)
        ('ok', 3, -40.0)
    """
    checks.single(calibrate=calibrate)
    guess = describe(setup)
    threads = parallel.count_threads(threads, named("threads"))
    with_cavity, free = with_free_cavity(guess.setup, free)
    guess = replace(guess, setup=with_cavity)
    held, held_rows = held_parameters(guess.setup, hold)
    parameters = free_parameters(guess.setup, free, calibrate, list(held_rows.by_name))
    with open_inputs(guess, record, reading | {"dt": dt}, initial) as (
        shots,
        options,
        start,
        full_setup,
    ):
        fixed = [k for k in range(len(shots.names)) if not parameters.where("iq_angle", k)]
        # With one thread of BLAS, sums keep their order and `threads` is all that runs.
        with located(shots.name), threadpool_limits(1):
            calibration = Calibration.of(shots, options, any(shots.paired[k] for k in fixed))
            model = Model.of(full_setup, start, calibration, shots)
            problem = Problem(
                shots,
                model,
                parameters,
                threads,
                drift=options.drift,
                finds_emission=not options.emission,
                held=held,
                adopts=bool(calibrate),
            )
            if calibrate:
                problem = replace(problem, optional=problem.at_defaults().apart_from(held_rows))
            fitted = fit_record(problem)
    for finding in fitted.findings:
        warnings.warn(finding.message, FitWarning, stacklevel=2)
    estimate = fitted.estimate
    model = fitted.estimate.model
    names = [row.name for row in estimate.rows]
    unmeasured = problem.unmeasured_etas(calibrate).apart_from(held_rows)
    return Fit(
        plain(model.setup),
        model.initial,
        options.given()
        | dict(fitted.problem.options)
        | model.calibration.options(fitted.record)
        | _ring_up_options(model)
        | _error_probabilities(fitted.record),
        fitted.findings,
        record._reading if isinstance(record, Measurement) else None,
        np.asarray(initial).ndim == 2,
        uncertainty_of(estimate, [*unmeasured, *fitted.untested.where("eta")]),
        notes=shots.source.notes + fitted.notes,
        table=pd.DataFrame(
            {"parameter": names, "value": estimate.values, "stderr": estimate.stderr}
        ),
        covariance=pd.DataFrame(estimate.covariance, names, names),
        rates=pd.DataFrame(
            [(name, *pair) for name, pair in estimate.jump_rates().items()], columns=_COLUMNS
        ),
        log_likelihood=fitted.log_likelihood,
        _fit_notes=fitted.notes,
        _source=Path(shots.name).name or "an array",
        _visits=None if fitted.visits is None else pd.DataFrame(fitted.visits),
        _diagnostics=replace(fitted.diagnostics, origin=None),
    )
