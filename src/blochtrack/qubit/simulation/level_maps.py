"""What the hidden levels of a setup's noise add to the maps of the general engine."""

from functools import cached_property

import numpy as np

from blochtrack.qubit.model import Setup
from blochtrack.qubit.model.levels import Levels
from blochtrack.qubit.model.liouville import liouvillian
from blochtrack.qubit.model.maps import ensemble_generator, noise_generator
from blochtrack.qubit.model.noise import DRIVES, RATES


def by_rows(rows: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The order of a sparse matrix's entries by row, and where each row starts in it."""
    order = np.argsort(rows, kind="stable")
    return order, np.searchsorted(rows[order], np.arange(size + 1))


class LevelMaps(Levels):
    """The levels, for steps of that width on a state whose qubit has the components of `frame`."""

    def __init__(self, setup: Setup, step: float, frame: np.ndarray) -> None:
        super().__init__(setup)
        self.setup = setup
        self.step = step
        self.frame = frame
        self._forecasts: dict[float, np.ndarray] = {}

    def mixing(self, rows: int, backward: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give each term's transitions as a sparse map of a state with so many rows a level."""
        size = self.count * rows
        starts = []
        columns = np.zeros(0, np.int64)
        values = np.zeros(0)
        for new, old, probabilities in self.transitions(self.step):
            targets, sources = (
                (levels[:, None] * rows + np.arange(rows)).ravel()
                for levels in ((old, new) if backward else (new, old))
            )
            order, bounds = by_rows(targets, size)
            starts.append(bounds + len(values))
            columns = np.append(columns, sources[order])
            values = np.append(values, probabilities.repeat(rows)[order])
        return np.array(starts, np.int64).reshape(-1, size + 1), columns, values

    def leakage(self, backward: bool) -> np.ndarray:
        """Give half a step's 2×2 map of the populations (up, leaked), and that of the coherence."""
        if not (self.setup.leakage and self.setup.leaks):
            return np.zeros(0)
        leaving, returning, coherence = self.setup.leakage.transitions(self.step / 2)
        populations = np.array([[1 - leaving, returning], [leaving, 1 - returning]])
        return np.append(populations.T if backward else populations, coherence)

    def _generator(self, name: str) -> np.ndarray:
        return np.asarray(self.frame @ noise_generator(name) @ np.linalg.inv(self.frame))

    @cached_property
    def _steady_maps(self) -> np.ndarray:
        """What each level's drives and rates do in half a step, but for those with a line."""
        from scipy.linalg import expm

        generators = np.zeros((self.count, 4, 4))
        for name in self.setup.noise:
            if name in (*DRIVES, *RATES) and not self.varies(name):
                [values] = self.values(name, np.zeros(1), self.step)
                generators += values[:, None, None] * self._generator(name)
        return np.asarray(expm(generators * self.step / 2))

    def _rotations(self, name: str, middles: np.ndarray) -> np.ndarray:
        """Give half a step's rotations [step, level] about a drive's axis, by Rodrigues' rule."""
        generator = self._generator(name)
        angles = self.values(name, middles, self.step) * self.step / 2
        factors = np.stack([np.ones_like(angles), np.sin(angles), 1 - np.cos(angles)], axis=-1)
        return np.tensordot(factors, [np.eye(4), generator, generator @ generator], 1)

    def drifts(
        self, numbers: np.ndarray, drifts: np.ndarray, time: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Turn half steps' drifts [number, setup] from that time on into [number, level, setup].

        A level's noise acts before the first half's drift, and after the second's.
        """
        drifts = drifts[:, None]
        if not any(name in (*DRIVES, *RATES) for name in self.setup.noise):
            return numbers, drifts.repeat(self.count, axis=1)
        before = after = self._steady_maps[None]
        if self.varies(*DRIVES):
            middles = time + (np.arange(len(numbers) // 2) + 0.5) * self.step
            for name in filter(self.varies, DRIVES):
                rotations = self._rotations(name, middles)
                before = rotations @ before
                after = after @ rotations
            early, late = drifts[numbers[::2]], drifts[numbers[1::2]]
            numbers = np.arange(len(numbers))
        else:
            early = late = drifts
            numbers = 2 * numbers + np.arange(len(numbers)) % 2
        both = np.stack([early @ before[:, :, None], after[:, :, None] @ late], axis=1)
        return numbers, both.reshape(-1, *both.shape[2:])

    def offsets(self, middles: np.ndarray, dt: float) -> np.ndarray:
        """Give the offsets [sample, detector, class] in the samples around these times."""
        offsets = np.zeros((len(middles), len(self.setup.detectors), self.offset_classes))
        firsts = slice(0, None, self.count // self.offset_classes)
        for k, detector in enumerate(self.setup.names):
            for name in "offset", f"detectors.{detector}.offset":
                if name in self.setup.noise:
                    offsets[:, k] += self.values(name, middles, dt)[:, firsts]
        return offsets

    def estimates(self, weights: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Give the mean noise [time, name, lane], in the order of `Setup.path_names`.

        weights[time, :, lane] has each level's probability, and last that of having leaked.
        """
        values = np.zeros((len(times), len(self.setup.path_names), self.count + 1))
        for row, name in enumerate(self.setup.noise):
            values[:, row, :-1] = self.values(name, times)
        if self.setup.leakage:
            values[:, -1, -1] = 1
        return np.asarray(values @ weights)

    def forecast(self, latency: float, times: np.ndarray) -> np.ndarray:
        """Give the maps [time, axis, component] from a state to its Bloch vector a latency on."""
        from scipy.linalg import expm

        if latency not in self._forecasts:
            generator = liouvillian(self.setup, self, ensemble_generator(self.setup))
            rows = len(generator) // self.count
            to_lab = np.eye(rows)
            to_lab[:4, :4] = np.linalg.inv(self.frame)
            bloch = np.tile(np.eye(3, rows), self.count) @ expm(generator * latency)
            self._forecasts[latency] = bloch.reshape(3, self.count, rows) @ to_lab
        maps = self._forecasts[latency][None]
        if self.varies(*DRIVES):  # a level's phase is the one that it had at the time 0
            frequencies, modes = np.linalg.eigh(1j * self.phase_advance())
            phases = np.exp(-1j * np.outer(times, frequencies))[:, None, :, None]
            maps = (modes.conj() @ (phases * (modes.T @ maps))).real
        return maps.reshape(len(maps), 3, -1)
