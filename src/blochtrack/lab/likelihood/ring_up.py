"""A ring-up as a few smooth terms, each a Laguerre function that dies down in its own `time`."""

from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial.laguerre import lagvander

CURVES = "envelope", "baseline", "across"
_LONGEST = 20_000  # samples that a ring-up may last


@lru_cache(maxsize=64)
def basis(time: float, count: int, samples: int) -> np.ndarray:
    """Give the Laguerre functions [sample, term], for a time in samples."""
    t = (np.arange(min(samples, _LONGEST)) + 0.5) / time
    return np.asarray(np.exp(-t)[:, None] * lagvander(2 * t, count)[:, :count])


class RingUp(NamedTuple):
    """The terms of 1 - e(t), of b(t), and of the quiet quadrature's mean in units of its noise."""

    time: float
    dt: float
    samples: int
    envelope: tuple[float, ...] = ()
    baseline: tuple[float, ...] = ()
    across: tuple[float, ...] = ()
    is_hum: bool = False  # then the two terms are those of cos(t / time) and sin(t / time)

    def curve(self, key: str) -> tuple[float, ...]:
        """Evaluate a curve at each sample, or give nothing if it has no terms."""
        if not (terms := getattr(self, key)):
            return ()
        if self.is_hum:
            phases = (np.arange(self.samples) + 0.5) * self.dt / self.time
            return tuple((terms[0] * np.cos(phases) + terms[1] * np.sin(phases)).tolist())
        values = basis(self.time / self.dt, len(terms), self.samples) @ terms
        return tuple((1 - values if key == "envelope" else values).tolist())

    def with_sizes(self, sizes: dict[str, int]) -> Self:
        """Resize the curves. Further terms are zeros."""
        padded = {key: (*getattr(self, key), *[0.0] * size)[:size] for key, size in sizes.items()}
        return self._replace(**padded)  # type: ignore[arg-type]
