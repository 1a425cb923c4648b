"""A setup in any of the forms that the public functions take, and the calibration it brings."""

import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from blochtrack.lab.findings import Finding
from blochtrack.lab.records.options import Reading, for_each
from blochtrack.lab.setup_file import parse_setup_file, read_setup_file, setup_file_text
from blochtrack.qubit.config.setups import make_case
from blochtrack.qubit.config.uncertainty import Uncertainty
from blochtrack.qubit.model import Setup, check_setup
from blochtrack.support import checks
from blochtrack.support.errors import InputError, located


@dataclass(frozen=True, repr=False, eq=False)
class Described:
    """A setup with what it brings along. `Fit` is one."""

    setup: Setup
    initial: checks.Vector = (0.0, 0.0, 0.0)
    reading: dict[str, Any] = field(default_factory=dict)
    findings: list[Finding] = field(default_factory=list)
    _read: dict[str, Any] | None = None  # the options of the `read_record` that it was fitted on
    _needs_initial: bool = False  # it was fitted with an array of first states
    _uncertainty: Uncertainty | None = None

    def _reading_of_the_file(self) -> dict[str, Any]:
        """Give the reading options that start from the raw values."""
        if self._read is None:
            return self.reading
        return compose_calibrations(self.setup.names, self._read, self.reading)

    def _file_content(self) -> str:
        reading = self._reading_of_the_file()
        return setup_file_text(
            self.setup, self.initial, reading, self.findings, self._needs_initial, self._uncertainty
        )


def describe(given: Any) -> Described:
    """Take a `Setup`, a `Fit`, or a setup file's path or its content, in braces or as a dict."""
    if isinstance(given, Described):
        return given
    if not isinstance(given, str | os.PathLike | dict):
        check_setup(given)
        return Described(given)
    if isinstance(given, dict):
        with located("setup"):
            file = parse_setup_file(given)
    else:
        file = read_setup_file(os.fspath(given))
    with located("setup" if isinstance(given, dict) else given):
        case = make_case(file.setup, None, {})
    if not (verdict := file.verdict):
        return Described(case.setup, case.initial, file.reading)
    findings = verdict.repeated()
    return Described(
        case.setup, case.initial, file.reading, findings, None, verdict.needs_initial, verdict
    )


def _cascade_filters(first: list[float], second: list[float]) -> list[float]:
    """Give the coefficients of two whitenings that follow each other."""
    taps = np.convolve([1, *(-a for a in first)], [1, *(-a for a in second)])
    return [-float(tap) for tap in taps[1:]]


def _add_padded(first: np.ndarray, second: list[float]) -> list[float]:
    size = max(len(first), len(second))
    padded = [np.pad(x, (0, size - len(x))) for x in (first, np.array(second))]
    return list(map(float, padded[0] + padded[1]))


def compose_calibrations(
    names: list[str], read: dict[str, Any], fitted: dict[str, Any]
) -> dict[str, Any]:
    """Give the options that take a file to the same values as these two sets in turn."""
    first = Reading(**read)
    second = Reading(**fitted)

    def both(key: str, default: Any) -> Any:
        return (for_each(names, key, getattr(one, key) or [default]) for one in (first, second))

    (offsets, shifts), (gains, factors) = (map(np.array, both(k, 0.0)) for k in ("offset", "gain"))
    whitenings = list(both("whitening", []))
    baselines = list(both("baseline", []))
    is_filtered = any(whitenings[0]) or any(baselines[0])
    if (is_filtered and second.rebin > 1) or (any(baselines[0]) and any(whitenings[1])):
        raise InputError(
            "the fit rebins or whitens values that read_record had already whitened or taken a "
            "baseline from, and no reading options do both to the file. Fit the file itself."
        )
    if first.highpass:
        raise InputError(
            "read_record had undone a highpass, and no reading options calibrate the file once "
            "more after that. Fit the file itself."
        )
    options = fitted | {key: read[key] for key in ("dt", "scale_by", "iq_angle") if key in read}
    if "dt" not in read:
        del options["dt"]
    if second.emission == "counts" and first.emission == "counts":  # it was fitted to raw counts
        options["offset"] = (shifts / first.rebin).tolist()
        options["gain"] = (factors / first.rebin).tolist()
        return read | options | {"rebin": first.rebin}
    options |= {"offset": (offsets + gains * shifts).tolist(), "gain": (gains * factors).tolist()}
    options["rebin"] = first.rebin * second.rebin
    options["whitening"] = list(map(_cascade_filters, *whitenings))
    if any(baselines[0]):
        scaled = [
            np.array(baseline) / factor
            for baseline, factor in zip(baselines[0], factors, strict=True)
        ]
        options["baseline"] = list(map(_add_padded, scaled, baselines[1]))
    if first.delay and second.delay:
        options["delay"] = np.add(*both("delay", 0.0)).tolist()
    for key, inner in ("t_start", max), ("t_stop", min):
        if key in read and key in fitted:
            options[key] = inner(read[key], fitted[key])
    return read | options
