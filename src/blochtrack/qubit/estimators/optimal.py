"""The exact Bayesian state given the binned record alone. No estimator on the bins can beat it."""

import math
from functools import cached_property

import numpy as np

from blochtrack.qubit import kernels
from blochtrack.qubit.estimators.base import Estimator, Signal
from blochtrack.qubit.model import Setup, is_isotropic
from blochtrack.qubit.model.timeline import pieces
from blochtrack.qubit.theory import binned
from blochtrack.support import wording
from blochtrack.support.errors import InputError

_MAX_OUTLIERS = 200  # in one block; each costs a quadrature of some milliseconds


class Optimal(Estimator):
    is_filter = smooths = True

    def check(self, setup: Setup, dt: float) -> None:
        super().check(setup, dt)
        if len(setup.detectors) > 3:
            raise InputError(
                f"optimal takes up to three detectors, not {len(setup.detectors)}. "
                "Use bayes_vector."
            )
        if is_isotropic(setup):
            widest = binned.MAX_ISOTROPIC_STRENGTH * setup.tau_meas[0]
        else:
            widest = binned.MAX_SERIES_STRENGTH / binned.total_strength(setup, 1.0)
        if dt > widest * (1 + 1e-9):
            raise InputError(
                f"optimal is accurate for bins up to {wording.at_most(widest)} wide with this "
                f"setup, not {dt:.10g}. Use narrower bins or another algorithm."
            )

    def cost(self) -> float:
        if is_isotropic(self.setup):
            return 45.0
        order = binned.series_order(binned.total_strength(self.setup, self.dt))
        return 10 + 0.9 * math.comb(order + len(self.setup.detectors), order)

    @cached_property
    def _expansion(self) -> binned.RadialTable | binned.HermiteSeries:
        if is_isotropic(self.setup):
            return binned.radial_table(
                self.dt / self.setup.tau_meas[0], self.setup.detectors[0].eta
            )
        return binned.hermite_series(pieces(self.setup, self.time, self.dt), self.dt)

    def update(self, memory: np.ndarray, signal: Signal, out: np.ndarray) -> np.ndarray:
        maps, evidence = self._maps(signal)
        kernels.optimal.apply_maps(memory, maps, out, evidence)
        return evidence

    def retrodict(
        self,
        memory: np.ndarray,
        signal: Signal,
        ends: np.ndarray,
        final: np.ndarray,
        out: np.ndarray,
    ) -> None:
        kernels.optimal.apply_transposed(memory, self._maps(signal)[0], ends, final, out)

    def _maps(self, signal: Signal) -> tuple[np.ndarray, np.ndarray]:
        samples, _, lanes = signal.record.shape
        maps = kernels.empty(samples, 16, lanes)
        evidence = kernels.zeros(samples, lanes)
        if isinstance(self._expansion, binned.RadialTable):
            inputs = *self._expansion, signal.scale, signal.vector
            kernels.optimal.isotropic_maps(*inputs, maps, evidence)
        else:
            self._series_maps(self._expansion, signal.record, maps, evidence)
        if len(signal.unseen):
            maps.swapaxes(1, 2)[signal.unseen > 0] = self._ensemble_map.ravel()
        return maps, evidence

    def _series_maps(
        self, series: binned.HermiteSeries, record: np.ndarray, maps: np.ndarray, logs: np.ndarray
    ) -> None:
        scales = np.sqrt([self.dt / tau for tau in self.setup.tau_meas])
        hermite = kernels.empty(3, series.powers.max() + 1, kernels.WIDTH)
        hermite[:] = 1
        kernels.optimal.series_maps(series.powers, series.terms, scales, record, hermite, maps)
        squares = np.einsum("k,skl,skl->sl", scales**2, record, record)
        outliers = np.argwhere(squares > series.reach**2)
        if len(outliers) > _MAX_OUTLIERS:
            raise InputError(
                f"{len(outliers)} of {squares.size} samples lie more than 6 standard deviations "
                "from any signal that this setup can give, which is too many for optimal. "
                "Check the offset, the gain, dt and tau_meas."
            )
        for sample, lane in outliers:
            x = scales * record[sample, :, lane]
            matrix, logs[sample, lane] = binned.bin_map(
                pieces(self.setup, self.time, self.dt), self.dt, x
            )
            maps[sample, :, lane] = matrix.ravel()
