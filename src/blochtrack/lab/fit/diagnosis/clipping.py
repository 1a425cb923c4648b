"""Values that pile up at a rail of the digitiser."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from blochtrack.lab.findings import Finding
from blochtrack.lab.fit.diagnosis.diagnostics import Diagnostics
from blochtrack.lab.fit.estimation.moments import SIGMAS

_MATTERS, _MISFIT = 0.002, 0.03  # shares of the samples
_FEWEST = 10  # samples on a rail
_FEWEST_VALUES = 8  # with fewer different ones, the last may simply be the commonest
_PILE = 1.5  # times the count of the next three values, which the tail of a noise never reaches
_SAMPLES = 200_000


def _on_rail(values: np.ndarray, level: float) -> int:
    """Give the number of values on their lowest or highest level, if they pile up there."""
    if (count := int(np.count_nonzero(values == level))) < max(_FEWEST, _MATTERS * len(values)):
        return 0
    counts = np.unique(np.abs(values.astype(float) - level), return_counts=True)[1]
    is_pile = len(counts) >= _FEWEST_VALUES and count > _PILE * counts[
        1:4
    ].max() + SIGMAS * math.sqrt(counts[1:4].max())
    return count if is_pile else 0


def fullest_rail(
    raw: np.ndarray, names: Sequence[str], paired: Sequence[bool]
) -> tuple[float, str] | None:
    """Give the share of raw[sample, channel] that lies on it, and its place in words."""
    rails = []
    for k, name in enumerate(names):
        channel = raw[:, k]
        parts = {" (I)": channel.real, " (Q)": channel.imag} if paired[k] else {"": channel.real}
        for label, part in parts.items():
            values = np.ascontiguousarray(part)
            rails += [
                (count / len(values), f"{name}{label} lie at {level:.6g}")
                for level in (values.min(), values.max())
                if (count := _on_rail(values, level))
            ]
    return max(rails, default=None)


def finding(share: float, place: str, harm: str, misfit: float = _MISFIT) -> Finding:
    """Report a rail, with its share of the values and the harm."""
    message = (
        f"{share:.1%} of the values of {place}, so the signal clips. {harm}. Lower the "
        "amplification, or move the offset into the digitiser's range."
    )
    return Finding("clipping", message, share > misfit)


def check(d: Diagnostics) -> Iterator[Finding]:
    """Look for a rail in the values as they were stored."""
    if not d.origin or d.is_discrete:
        return
    problem, _, data = d.origin
    if (record := problem.record).is_mixed:
        data = replace(problem, record=(record := record.as_stored())).data(_SAMPLES)
    raw = data.values.reshape(-1, len(d.noise)) if data.inside.all() else data.values[data.inside]
    names = d.setup.names[: 1 if record.shares_channel else None]
    if rail := fullest_rail(raw, names, record.paired):
        yield finding(*rail, "That biases tau_meas and the levels")
