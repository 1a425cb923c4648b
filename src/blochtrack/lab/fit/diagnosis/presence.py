"""Whether a record shows a qubit at all, also when it has hum, a carrier or drift."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from blochtrack.lab import spectra
from blochtrack.lab.findings import Finding, merged
from blochtrack.lab.fit.diagnosis.diagnostics import Diagnostics
from blochtrack.lab.fit.diagnosis.extensions import carrier
from blochtrack.lab.fit.diagnosis.extensions.extension import Extension
from blochtrack.lab.fit.diagnosis.extensions.line import LINE_REMEDY
from blochtrack.lab.fit.estimation import terms
from blochtrack.lab.fit.estimation.candidates import Candidate
from blochtrack.lab.fit.estimation.null_models import LEAST_LEAD, NullModels
from blochtrack.lab.fit.estimation.problem import Problem
from blochtrack.lab.fit.estimation.search import SURE, Search
from blochtrack.lab.fit.estimation.significance import SIGNIFICANT
from blochtrack.lab.likelihood.data import MAX_ORDER, Data
from blochtrack.lab.likelihood.model import Model
from blochtrack.lab.records.options import named
from blochtrack.lab.spectra import Line
from blochtrack.qubit.model import Detector, Setup
from blochtrack.qubit.model.maps import rates
from blochtrack.qubit.parameters import Parameters
from blochtrack.support.errors import InputError

_REMEDY = "Check the channel, the time range and the guess, or give more shots."
_RIVAL = 0.5  # of the variance of the fitted signal; a weaker line cannot be its source
_SEEN = 4.5  # standard deviations, as far as a fit can go on pure noise
_LINE = 1.5  # its height in the innovations, over the level beside it


class OnlyDrift(InputError):
    """Noise whose offset drifts explains the record as well as a qubit does."""


class Presence(NamedTuple):
    """What speaks against a qubit."""

    doubts: list[Finding]
    refusal: InputError | None = None


def _refusal(reason: str, kind: type[InputError] = InputError) -> InputError:
    """Build the error for a record without a qubit."""
    return kind(f"the record shows no sign of a qubit: {reason}")


def _is_slow(setup: Setup) -> bool:
    """Tell whether the signal only moves between two levels, and so could be a drift."""
    axis = np.asarray(setup.detectors[0].axis)
    one_axis = all(
        isinstance(d, Detector) and abs(axis @ np.asarray(d.axis)) > 0.999 for d in setup.detectors
    )
    turning = np.linalg.norm(np.cross(axis, setup.rabi))
    return one_axis and not setup.pulses and bool(turning < rates(setup).dephasing / 2)


def require_more_than_noise(search: Search) -> None:
    """Raise an InputError if coloured noise explains the record as well."""
    lead, calibrating = search.nulls.lead, bool(search.free.where("gain"))
    if lead < LEAST_LEAD / (1 if calibrating else 3):
        how = "is no better than plain noise"
        if lead > 0.05:
            how = f"beats plain noise by only {lead:.1f} in the log-likelihood"
        remedy = _REMEDY if calibrating else f"{_REMEDY} Or calibrate it."
        may_drift = search.optimum.model.order > MAX_ORDER // 2
        raise _refusal(f"the best fit {how}. {remedy}", OnlyDrift if may_drift else InputError)


def _silent_detectors(problem: Problem, model: Model, data: Data) -> Iterator[str]:
    """Give the detectors whose samples do not follow what the filter predicts for them.

    If the setup fixes a detector's tau_meas, its noise calibrates it, however weak its signal is.
    """
    d = Diagnostics.of(problem, model, data)
    for k, name in enumerate(d.setup.names):
        signal, values = d.signal(k)[d.valid], d.values[:, :, k][d.valid]
        signal = signal - signal.mean()
        due = np.linalg.norm(signal) / d.noise[k]
        seen = signal @ values / (np.linalg.norm(signal) * d.noise[k] + 1e-300)
        if seen < _SEEN and (problem.free.where("tau_meas", k) or due - seen > _SEEN):
            yield name


def compare_with_drift(problem: Problem, model: Model, *excerpts: Data) -> Presence:
    """Give the doubts of a fit that found the gain, and the refusal of mere drift."""
    if not problem.free.where("gain"):
        return Presence([])
    refusal = None
    findings = []
    for data in excerpts:  # a larger one is costly, and seldom needed
        nulls = NullModels(model, problem.free, data)
        if (lead := nulls.lead_over_drift(within_shots=_is_slow(model.setup))) > SURE:
            break
    # Jumps that nobody has stated need evidence, which the outcomes can give too.
    unstated = bool(problem.optional.among(problem.free).where("t1")) and _is_slow(model.setup)
    if lead < (SIGNIFICANT if unstated else -LEAST_LEAD):
        faster = " If the qubit jumps faster than it is measured, state t1." if unstated else ""
        refusal = _refusal(
            f"noise whose offset drifts explains it {'better' if lead < 0 else 'as well'}. "
            f"{_REMEDY}{faster}",
            OnlyDrift,
        )
    elif lead < (LEAST_LEAD if unstated else SIGNIFICANT):
        message = (
            "Two levels are not resolved: noise whose offset drifts explains the record about as "
            "well as a qubit does. Measure more strongly or for longer, or give prepared states."
        )
        findings.append(Finding("unresolved", message))
    if len(model.quadratures) > 1 and (silent := list(_silent_detectors(problem, model, data))):
        message = (
            f"The record of {', '.join(silent)} shows no sign of the qubit, so its calibration "
            "means nothing. Check that channel, or remove its detector."
        )
        findings.append(Finding("silent_detector", message))
    return Presence(findings, refusal)


def require_more_than_drift(problem: Problem, model: Model, *excerpts: Data) -> list[Finding]:
    """Give those doubts, or raise that refusal."""
    doubts, refusal = compare_with_drift(problem, model, *excerpts)
    if refusal:
        raise refusal
    return doubts


def _line_refusal(frequency: float) -> InputError:
    """Build the error for a record of noise and a line."""
    return _refusal(
        f"apart from a line at the frequency {abs(frequency):.4g}, it is noise. If that is the "
        f"qubit's oscillation, state rabi, of about {math.tau * abs(frequency):.3g}. If it is "
        "hum, state the rabi that you expect. "
        f"If it is a carrier, give it as {named('demodulate')}."
    )


def require_qubit_beside_noise(
    best: Candidate, doubts: list[Finding], refusal: InputError | None
) -> list[Finding]:
    """Raise an InputError unless the selected model beats its technical noise without a qubit.

    `doubts` and `refusal` are the verdict on the narrow model.
    """
    problem, model = best.posed
    if not problem.free.where("gain"):
        return doubts
    adopted = terms.adopted_terms(problem, model).values()
    kinds = {term.value.kind for term in adopted if term.name.endswith("offset")}
    for data in best.excerpt, best.data:  # a larger one is costly, and seldom needed
        nulls = NullModels(model, problem.free, data)
        lead, frequency = nulls.lead_over_a_line()
        over_drift = nulls.lead_over_drift(within_shots=True) if "gaussian" in kinds else math.inf
        if min(lead, over_drift) > SURE:
            break
    is_line = frequency * data.duration > 0.5  # a slower one is an offset of the whole shot
    if is_line and lead < (LEAST_LEAD if kinds else -SIGNIFICANT):
        raise _line_refusal(frequency)
    if over_drift < LEAST_LEAD:
        reason = f"noise whose offset drifts explains it as well. {_REMEDY}"
        raise refusal or _refusal(reason, OnlyDrift)
    if kinds or (refusal and not problem.record.drift):
        doubts = require_more_than_drift(problem, model, best.excerpt, best.data)
    if refusal and any(finding.code == "unresolved" for finding in doubts):
        raise refusal
    if lead < SIGNIFICANT:
        rival = f"A spur at the frequency {frequency:.4g}" if is_line else "A wandering offset"
        message = (
            f"{rival} explains the record at least as well as a qubit does. Give longer shots or "
            f"prepared states, or state {named('iq_angle')} and hold it."
        )
        return merged([Finding("unresolved", message, lead < -SIGNIFICANT)], doubts)
    return doubts


def _foreign_line(search: Search, refused: bool) -> Line | None:
    """Find the strongest line that is not the qubit's, and could hide one or pass for one."""
    model, data, lines = search.optimum.model, search.small, []
    if model.emission.is_discrete:
        return None
    d = Diagnostics.of(search.problem, model, data)
    is_raw = refused or _is_slow(model.setup)
    values = data.deviations() if is_raw else d.innovations
    for k, channel in enumerate(np.moveaxis(values, 2, 0)):
        spectrum = spectra.welch(channel, data.lengths if is_raw else d.lengths)
        if spectrum and (line := spectrum.line(spectra.TALL if is_raw else _LINE)):
            signal = model.quadratures[k].gain ** 2 * d.signal(k)[d.valid].var()
            if refused or not is_raw or 2 * line.power > _RIVAL * signal:
                lines.append(line)
    return max(lines, key=lambda line: line.height, default=None)


def _subtract_line(data: Data, frequency: float) -> np.ndarray:
    """Give the raw values less that line, and less its strongest harmonics or neighbours."""
    channels = []
    for values in np.moveaxis(data.deviations(), 2, 0):
        line: Any = Line(frequency, 0, 0)
        for _ in range(4):
            values = values - spectra.tone(values, data.valid, line.frequency) * data.valid
            if not (line := (s := spectra.welch(values, data.lengths)) and s.line(spectra.TALL)):
                break
        channels.append(values)
    return np.stack(channels, axis=2)


def _demodulate(data: Data, frequency: float) -> np.ndarray:
    """Recover what rides on a tone, in each shot's own phase of that tone."""
    values = data.deviations()
    wave = np.exp(1j * math.tau * frequency * np.arange(data.samples))[:, None]
    tone = wave * np.exp(1j * np.angle((values / wave).sum(axis=1, keepdims=True)))
    # A cosine would modulate real noise, which a fit could take for two levels.
    mixer = tone.conj() if values.dtype.kind == "c" else np.sign(tone.real)
    return np.asarray(_subtract_line(data, frequency) * mixer)


def _show_a_qubit(search: Search, values: np.ndarray) -> bool:
    """Search other values of the same excerpt."""
    problem, data = search.problem, search.small
    angles = problem.table.where("iq_angle") if values.dtype.kind == "c" else Parameters()
    free = problem.freeing([*angles, *problem.table.where("offset")]).free
    free = free.without(free.where("rebin"))
    try:
        other = Search(replace(problem, record=data.as_record(values), free=free, screen=None))
        other.run()
        require_more_than_noise(other)
        require_more_than_drift(other.problem, other.optimum.model, other.small)
    except InputError:
        return False
    return True


def _missing_drive(search: Search) -> InputError | None:
    """Give the refusal of a guess whose drive is all that keeps the qubit from being seen."""
    problem = replace(search.problem, free=search.free.without(search.problem.optional))
    setup = problem.guess.setup
    if problem.free.where("rabi") or setup.pulses or problem.guess.emission.is_discrete:
        return None
    across = np.abs([detector.axis for detector in setup.detectors]).sum(axis=0).argmin()
    stated = [row for row in problem.table.where("rabi") if problem.guess.value(row)]
    rows = stated or [row for row in problem.table.where("rabi") if row.component == across]
    with suppress(InputError):  # that only the best start is tried keeps a refusal quick
        other = Search(problem.freeing([*rows, *problem.optional.where("eta")]), search.size)
        other.on_small(most=1)
        model = other.optimum.model
        if other.nulls.lead >= LEAST_LEAD and not _is_slow(model.setup):
            require_more_than_drift(other.problem, model, other.small)
            return InputError(
                "the guess does not describe the record, which shows a qubit that is driven at "
                f"the angular frequency {math.hypot(*model.setup.rabi):.3g}. Correct rabi, or fit "
                f"with {named('free')} {','.join(row.name for row in rows)}."
            )
    return None


def _has_two_levels(search: Search) -> bool:
    """Tell whether jumps beat a line by far, as they do if regular stays are what makes that."""
    return search.nulls.lead > SURE and search.nulls.lead_over_a_line()[0] > SURE


def require_qubit_beside_lines(search: Search, refusal: InputError | None) -> list[Extension]:
    """Give what hides the qubit, or raise an InputError if a line or a drive explains the record.

    A line can pass for a qubit, and it can hide one. `refusal` is the verdict with the line in.
    """
    if not (line := _foreign_line(search, refusal is not None)):
        if refusal and (missing := _missing_drive(search)):
            raise missing
        return []
    if not refusal and _is_slow(search.optimum.model.setup) and _has_two_levels(search):
        return []
    data, frequency = search.small, line.frequency / search.small.dt
    hidden = f"A line at the frequency {frequency:.4g} hides the qubit."
    if _show_a_qubit(search, _subtract_line(data, line.frequency)):
        return [Extension("spectrum", hidden, LINE_REMEDY, math.inf, math.inf)] if refusal else []
    if _show_a_qubit(search, _demodulate(data, line.frequency)):
        return [carrier.at_frequency(data, frequency)]
    raise _line_refusal(frequency)
