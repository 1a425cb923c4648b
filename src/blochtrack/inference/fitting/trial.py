"""One candidate of a fit: a setup, and for each detector the chain from raw values to u."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from blochtrack.checks import Vector
from blochtrack.errors import InputError
from blochtrack.inference.fitting import names
from blochtrack.model import Setup
from blochtrack.whitening import predictors


class Chain(NamedTuple):
    """v = (Re[x exp(-i angle)] - offset) / gain, and then the whitening."""

    angle: float = 0.0
    offset: float = 0.0
    gain: float = 1.0
    whitening: tuple[float, ...] = ()

    def weights(self) -> np.ndarray:
        return np.array([math.cos(self.angle), math.sin(self.angle), -self.offset]) / self.gain

    def taps(self, steady: bool) -> np.ndarray:
        """[order, lag], for `kernels.fitting.calibrate`.

        If the signal was `steady` before the shot, its first samples also tell of that time. They
        are then weighted by their real precision, or the fit would bend tau_meas to make up for it.
        """
        taps, precision = np.zeros((len(self.whitening) + 1,) * 2), (1 - sum(self.whitening)) ** -2
        for row, a in zip(taps[::-1], predictors(self.whitening)[::-1], strict=True):
            if len(a) and not abs(a[-1]) < 1:
                raise InputError("the whitening is not stable.")
            row[: len(a) + 1] = np.append(1, -a) / (1 - a.sum())
            row *= (1 - a.sum()) ** 2 * precision if steady else 1
            precision *= 1 - a[-1:] @ a[-1:]
        return taps

    @property
    def log_jacobian(self) -> float:
        return -math.log(abs(self.gain * (1 - sum(self.whitening))))


@dataclass(frozen=True)
class Trial:
    """Where the angle is fitted, the quadrature without signal counts too, as plain noise.

    Otherwise the angle would turn to wherever the values spread least. Its chain is `quiet`.
    """

    setup: Setup
    initial: Vector
    chains: tuple[Chain, ...]
    quiet: tuple[Chain | None, ...]

    @property
    def order(self) -> int:
        return max(len(chain.whitening) for chain in self.chains)

    @property
    def history(self) -> int:
        """The earlier samples that a sample needs in order to be scored."""
        return max([self.order, *(len(quiet.whitening) for quiet in self.quiet if quiet)])

    def physical(self) -> dict[str, float]:
        return names.physical_values(self.setup, self.initial)

    def with_values(self, values: dict[str, float]) -> Self:
        setup, initial = names.changed(self.setup, self.initial, values)
        return replace(self, setup=setup, initial=initial)

    def with_chain(self, k: int, **changes: Any) -> Self:
        return replace(
            self,
            chains=tuple(c._replace(**changes) if i == k else c for i, c in enumerate(self.chains)),
        )

    def with_orders(self, orders: Sequence[int]) -> Self:
        """More coefficients are zeros. Fewer keep as much of the noise's colour as they can."""
        chains = []
        for chain, order in zip(self.chains, orders, strict=True):
            a = predictors(chain.whitening)[min(order, len(chain.whitening))]
            chains.append(chain._replace(whitening=(*a.tolist(), *[0.0] * (order - len(a)))))
        return replace(self, chains=tuple(chains))

    def values(self) -> dict[str, float]:
        found = self.physical()
        for name, chain in zip(self.setup.names, self.chains, strict=True):
            found |= {
                f"offset.{name}": chain.offset,
                f"gain.{name}": chain.gain,
                f"iq_angle.{name}": chain.angle,
            }
            found |= {f"whitening.{name}.{j}": a for j, a in enumerate(chain.whitening, 1)}
        return found
