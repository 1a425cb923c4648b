"""A setup as the maps of `kernels.engine`, for what the fast kernel cannot serve."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from blochtrack.qubit import kernels
from blochtrack.qubit.model import AnyDetector, Detector, Setup, joint
from blochtrack.qubit.model.maps import drift_generator, evolution
from blochtrack.qubit.model.setup import cross_matrix
from blochtrack.qubit.model.timeline import Pieces, constant_runs, pieces
from blochtrack.qubit.simulation.modulation import envelope_at, setup_of_shot
from blochtrack.support import wording
from blochtrack.support.errors import InputError

STAGE = np.dtype(
    [
        ("powers", np.int64),  # the number of terms if they go with powers of the outcome, else 0
        ("strength", np.float64),  # step / tau_meas
        ("outcome", np.float64),  # of a sample of 1
        ("dephasing", np.float64),  # γ step
        ("kappa", np.float64),
        ("of_cavity", np.int64),
    ]
)
ENTRY = np.dtype([("column", np.int32), ("term", np.int32), ("value", np.float64)])
# Of a step times the cavity's rates; the signal is then right to 0.2 %. It is no round number, so
# that a fit from a round guess does not take its differences across a change of the step.
_MAX_STEP_ANGLE = 0.4137
_MAX_STEPS = 512  # in a sample
_NODES = (1 - np.cos(np.linspace(0, np.pi, 5))) / 2  # fillings, between which maps are interpolated
_MIXING = 1e-13  # in a half step, so that rounding cannot make a population negative
_PAD = 8  # spare lanes, which keep a state's rows out of each other's way in the cache


def projector(axis: Any) -> np.ndarray:
    """The 4×4 map of a projective measurement that finds the spin along that unit axis."""
    return np.outer([*axis, 1], [*axis, 1]) / 2


def _dispersive_stage(
    detector: Detector, step: float
) -> tuple[tuple[Any, ...], list[np.ndarray], np.ndarray]:
    """Its stage, its terms, and the rows that give the mean and the mean square of its signal."""
    n = np.asarray(detector.axis)
    strength = step / detector.tau_meas
    across = [np.pad(matrix, (0, 1)) for matrix in (np.eye(3) - np.outer(n, n), cross_matrix(n))]
    stage = 0, strength, strength, detector.gamma * step, detector.phase_backaction, 0
    return stage, [projector(n), projector(-n), *across], np.array([[*n, 0], [0, 0, 0, 1]])


def _fluorescence_stage(
    detector: AnyDetector, strength: float
) -> tuple[tuple[Any, ...], list[np.ndarray], np.ndarray]:
    """Likewise for the Kraus operator diag(√(1 - q), 1) + w σ₋."""
    q = -math.expm1(-strength)
    along = np.array([*detector.axis, 0], float)
    excited = np.array([0, 0, 1, 1])
    ground = np.array([0, 0, -1, 1])
    keep = math.sqrt(1 - q)
    terms = [
        np.diag([keep, keep, 0, 0])
        + ((1 - q) * np.outer(excited, excited) + np.outer(ground, ground)) / 2,
        keep * np.outer(along, excited) + np.outer(ground, along),
        np.outer(ground, excited) / 2,
    ]
    probes = np.array([along * math.sqrt(q / strength), excited * q / strength])
    return (3, strength, math.sqrt(q * strength), 0, 0, 0), terms, probes


class _Sparse(NamedTuple):
    """A sum of terms, entry by entry."""

    terms: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


def _sparse(matrices: Sequence[np.ndarray] | np.ndarray, copies: int = 1) -> _Sparse:
    """The nonzero entries of each matrix's Kronecker product with an identity of size `copies`."""
    dense = np.asarray(matrices)
    terms, rows, columns = (x[:, None] for x in np.nonzero(np.abs(dense) > 1e-15))
    parts = (
        terms,
        rows * copies + np.arange(copies),
        columns * copies + np.arange(copies),
        dense[terms, rows, columns],
    )
    return _Sparse(*(x.ravel() for x in np.broadcast_arrays(*parts)))


@cache
def _cavity_kraus_terms(levels: int) -> _Sparse:
    """exp(w C) on the cavity alone. It is a polynomial, since C only lowers."""
    measurement = joint.generators(levels).measurement[: levels**2, : levels**2]
    terms = [np.eye(levels**2)]
    for power in range(1, 2 * levels - 1):
        terms.append(terms[-1] @ measurement / power)
    return _sparse(terms)


def _by_rows(rows: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The order of the entries by row, and where each row starts in it."""
    order = np.argsort(rows, kind="stable")
    return order, np.searchsorted(rows[order], np.arange(size + 1))


@lru_cache(maxsize=4096)
def _drift(pieces: Pieces, time: float) -> np.ndarray:
    return evolution(drift_generator, pieces, time) * np.c_[[1 - _MIXING] * 3 + [1]]


@dataclass
class Memory:
    """The state of a batch. `groups[lane]` says which of the shots' `setups` a lane has."""

    state: np.ndarray
    setups: list[Setup]
    groups: np.ndarray


class Outputs(NamedTuple):
    """What a run fills. Only the evidence is always needed."""

    states: np.ndarray  # [sample, axis, lane]
    evidence: np.ndarray  # [sample, lane], the logarithm of the growth of the trace
    predicted: np.ndarray  # [sample, detector, mean or variance without the noise, lane]
    history: np.ndarray  # [sample, component, lane], the whole state after each sample


class Engine:
    """The maps for samples of the width dt. Creating it raises an InputError if there are none."""

    def __init__(self, setup: Setup, dt: float) -> None:
        self.setup = setup
        self.dt = dt
        self.coupling = joint.coupling_of(setup)
        self.levels, self.repeats = 1, 1
        axis: Any = 0, 0, 1
        if self.coupling:
            detector, cavity, g, self.levels = self.coupling
            span = dt * max(cavity.linewidth, 2 * abs(cavity.chi), 2 * g)
            axis = detector.axis
            if span > (limit := _MAX_STEP_ANGLE * _MAX_STEPS):
                raise InputError(
                    f"the cavity of {detector.name} is too fast for samples of {dt:g}: dt times "
                    f"its fastest rate is {wording.past(span, 'radians', limit)}. "
                    "Check that all times are in one unit. If so, leave the cavity out, since it "
                    "then changes nothing."
                )
            self.repeats = math.ceil(span / _MAX_STEP_ANGLE * (1 - 1e-9))
        self.step, self.size = dt / self.repeats, 4 * self.levels**2
        self.frame = joint.frame_of(axis)
        self.to_lab = np.linalg.inv(self.frame)
        self.qubit = np.kron(self.to_lab, joint.trace_of(self.levels))  # gives (x, y, z, p)

    def _detectors(self) -> Iterator[tuple[tuple[Any, ...], _Sparse, np.ndarray]]:
        for d, tau in zip(self.setup.detectors, self.setup.tau_meas, strict=True):
            if d.cavity:
                rate = math.sqrt(d.eta * d.cavity.linewidth * tau)
                measurement = joint.generators(self.levels).measurement * rate
                stage = 2 * self.levels - 1, self.step / tau, rate * self.step / tau, 0, 0, 1
                mean = self.qubit[3] @ measurement
                yield stage, _cavity_kraus_terms(self.levels), np.array([mean, mean @ measurement])
                continue
            stage, terms, probes = (
                _dispersive_stage(d, self.step)
                if isinstance(d, Detector)
                else _fluorescence_stage(d, self.step / tau)
            )
            sparse = _sparse(self.frame @ np.array(terms) @ self.to_lab, self.levels**2)
            yield stage, sparse, probes @ self.qubit

    @cached_property
    def _cavity_maps(self) -> np.ndarray:
        """[half or whole, node] of the cavity's map, and below it the half's rows for the qubit.

        The half is exp((L - C²/2) step / 2). The whole is a half and the one that follows it.
        """
        from scipy.linalg import expm

        if not self.coupling:
            return np.zeros((2, 0, 8, 4))
        detector, cavity, g, levels = self.coupling
        half = self.step / 2
        drive, shift, loss, measurement = joint.generators(levels)
        fixed = cavity.chi * shift + cavity.linewidth * (
            loss - detector.eta * measurement @ measurement / 2
        )
        fillings = np.stack([_NODES, 1 - (1 - _NODES) * math.exp(-cavity.linewidth / 2 * half)])
        maps = np.zeros((*fillings.shape, self.size + 4, self.size))
        for first, stop in pairwise(np.array([0, 1, 2, 4]) * levels**2):
            block = slice(first, stop), slice(first, stop)
            now, later = expm(half * (fixed[block] + g * fillings[..., None, None] * drive[block]))
            maps[:, :, *block] = now, later @ now
        maps[:, :, self.size :] = self.qubit @ maps[0, :, : self.size]
        return maps

    def _maps(self, backward: bool) -> tuple[Any, ...]:
        """The kernel's arguments from `stages` to `probes`."""
        detectors = list(self._detectors())
        starts, entries = [], [np.empty(0, ENTRY)]
        for terms, rows, columns, values in (sparse for _, sparse, _ in detectors):
            rows, columns = (columns, rows) if backward else (rows, columns)
            order, bounds = _by_rows(rows, self.size)
            starts.append(bounds + sum(map(len, entries)))
            entries.append(np.rec.fromarrays([columns[order], terms[order], values[order]], ENTRY))
        maps = (
            self._cavity_maps[:, :, : self.size].swapaxes(2, 3) if backward else self._cavity_maps
        )
        rows, columns = np.nonzero((np.abs(maps) > 1e-15).any(axis=(0, 1)))
        values = np.pad(maps[..., rows, columns], ((0, 0), (0, 0), (0, -len(rows) % kernels.WIDTH)))
        row_starts = _by_rows(rows, self.size + 4)[1]
        cavity = _NODES[: maps.shape[1]], row_starts, columns.copy(), values.copy()
        probes = np.vstack([self.qubit, *(np.vstack([p, self.qubit[3]]) for _, _, p in detectors)])
        rows, columns = np.nonzero(np.abs(probes) > 1e-15)
        return (
            np.array([stage for stage, _, _ in detectors], STAGE),
            np.array(starts),
            np.asarray(np.concatenate(entries), ENTRY).view(ENTRY),
            cavity,
            (_by_rows(rows, len(probes))[1], columns.copy(), probes[rows, columns]),
        )

    @cached_property
    def forward(self) -> tuple[Any, ...]:
        return self._maps(False)

    @cached_property
    def backward(self) -> tuple[Any, ...]:
        return self._maps(True)

    def memory(self, vectors: np.ndarray, factors: np.ndarray | None = None) -> Memory:
        """Start from states or effects [component, lane], with factors [shot, factor]."""
        lanes = vectors.shape[1]
        state = kernels.zeros(self.size, lanes + _PAD)
        groups = np.zeros(lanes, np.int64)
        state[:, :lanes] = vectors
        rows = np.ones((1, len(getattr(self.setup, "scaled", ()))))
        if factors is not None and rows.size:
            rows, groups[: len(factors)] = np.unique(factors, axis=0, return_inverse=True)
        return Memory(state, [setup_of_shot(self.setup, row) for row in rows.tolist()], groups)

    def states_of(self, initial: np.ndarray, time: float) -> np.ndarray:
        """The whole states that go with Bloch vectors [axis, lane] at that time."""
        qubit = self.frame @ np.vstack([initial, np.ones(initial.shape[1])])
        return joint.joint_states(self.coupling, qubit, time) if self.coupling else qubit

    def _drifts(
        self, setups: list[Setup], time: float, halves: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The number of each half step's drift, and the drifts [number, setup, 16]."""
        half = self.step / 2
        firsts = sorted(
            {run.start for setup in setups for run in constant_runs(setup, time, half, halves)}
        )
        drifts = np.array(
            [[_drift(pieces(s, time + n * half, half), half) for s in setups] for n in firsts]
        )
        drift_numbers = np.repeat(np.arange(len(firsts)), np.diff(firsts, append=halves))
        return drift_numbers, (self.frame @ drifts @ self.to_lab).reshape(
            len(firsts), len(setups), 16
        )

    def run(
        self,
        memory: Memory,
        record: np.ndarray,
        time: float,
        step: int,
        *,
        every: int = 1,
        random: tuple[np.ndarray, np.ndarray] | None = None,
        ends: np.ndarray | None = None,
        **wanted: np.ndarray,
    ) -> Outputs:
        """Follow record[sample, detector, lane], whose first step has that time and number.

        With `random`, a batch's generator and noise, it draws each sample over `every` times dt.
        With each lane's `ends`, it takes effects backwards, and the outputs are in reverse.
        """
        samples, count, lanes = record.shape
        shape = samples, every * self.repeats, 2
        drift_numbers, drifts = self._drifts(memory.setups, time, math.prod(shape))
        times = time + (np.arange(len(drift_numbers)) + 0.5) * self.step / 2
        fillings = joint.filling(self.coupling.cavity, times) if self.coupling else times
        sizes = envelope_at(self.setup, time + (np.arange(samples) + 0.5) * every * self.dt)
        waiting = np.zeros(lanes)
        if ends is not None:
            record, fillings, drift_numbers, sizes = (
                x[::-1].copy() for x in (record, fillings, drift_numbers, sizes)
            )
            drifts = drifts[:, :, np.arange(16).reshape(4, 4).T.ravel()].copy()
            waiting, step = samples - ends, step + len(drift_numbers) // 2
        empty = {
            "states": (0, 3),
            "evidence": (samples,),
            "predicted": (0, count, 2),
            "history": (0, self.size),
        }
        out = Outputs(**{key: kernels.empty(*size, lanes) for key, size in empty.items()} | wanted)
        stages, starts, entries, cavity, probes = self.forward if ends is None else self.backward
        may_defer = ends is None and not len(out.history)
        per_half_step = fillings.reshape(shape), drift_numbers.reshape(shape)
        kernels.engine.advance(
            memory.state,
            kernels.empty(2, *memory.state.shape),
            kernels.zeros(25 + 2 * self.levels, lanes + _PAD),
            stages,
            starts,
            entries,
            (*cavity, np.empty(cavity[-1].shape[2])),
            probes,
            (*per_half_step, drifts, memory.groups, sizes, waiting, may_defer),
            step,
            *(random or (np.empty((4, 0), np.uint64), np.empty((2, count, 2, 0), np.float32))),
            record,
            tuple(out),
        )
        return out


@lru_cache(maxsize=32)
def engine_for(setup: Setup, dt: float) -> Engine:
    return Engine(setup, dt)
