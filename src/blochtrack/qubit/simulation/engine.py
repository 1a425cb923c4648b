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
from blochtrack.qubit.model.noise import DRIVES
from blochtrack.qubit.model.setup import cross_matrix
from blochtrack.qubit.model.timeline import Pieces, constant_runs, pieces
from blochtrack.qubit.simulation import lane_maps
from blochtrack.qubit.simulation.level_maps import LevelMaps, by_rows
from blochtrack.qubit.simulation.modulation import envelope_at, has_late_drive, setup_of_shot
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
        ("leaked_signal", np.float64),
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


@lru_cache(maxsize=4096)
def _drift(pieces: Pieces, time: float) -> np.ndarray:
    return evolution(drift_generator, pieces, time) * np.c_[[1 - _MIXING] * 3 + [1]]


@lru_cache(maxsize=32)
def _drifts(
    engine: "Engine", setups: tuple[Setup, ...], time: float, halves: int
) -> tuple[np.ndarray, np.ndarray]:
    """The number of each half step's drift, and the drifts [number, level, setup, 16]."""
    half = engine.step / 2
    firsts = sorted(
        {run.start for setup in setups for run in constant_runs(setup, time, half, halves)}
    )
    drifts = np.array(
        [[_drift(pieces(s, time + n * half, half), half) for s in setups] for n in firsts]
    )
    numbers = np.repeat(np.arange(len(firsts)), np.diff(firsts, append=halves))
    numbers, drifts = engine.hidden.drifts(numbers, engine.frame @ drifts @ engine.to_lab, time)
    return numbers, drifts.reshape(*drifts.shape[:3], 16)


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
    weights: np.ndarray  # [sample, row of `Engine.populations`, lane]


class Engine:
    """The maps for samples of the width dt. Creating it raises an InputError if there are none."""

    def __init__(self, setup: Setup, dt: float) -> None:
        self.setup = setup
        self.dt = dt
        self.coupling = joint.coupling_of(setup)
        self.levels, self.repeats = 1, 1
        axis: Any = 0, 0, 1  # leakage needs this one
        kinds = [d.kind for d in setup.detectors]
        if kinds == [Detector.kind] and not setup.leaks:
            axis = setup.detectors[0].axis
        self.is_diagonal = (
            kinds == [Detector.kind] and setup.detectors[0].axis == axis and not self.coupling
        )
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
        self.step = dt / self.repeats
        self.joint_size = 4 * self.levels**2  # of the qubit and the cavity
        self.rows = self.joint_size + setup.leaks  # of a hidden level
        self.frame = joint.frame_of(axis)
        self.hidden = LevelMaps(setup, self.step, self.frame)
        self.size = self.hidden.count * self.rows
        self.to_lab = np.linalg.inv(self.frame)
        self.qubit = np.kron(self.to_lab, joint.trace_of(self.levels))  # gives (x, y, z, p)

    @cached_property
    def populations(self) -> np.ndarray:
        """The rows that give each hidden level's probability, and last that of having leaked."""
        trace = np.append(self.qubit[3], [1.0] * self.setup.leaks)
        leaked = np.tile(np.arange(self.rows) == self.joint_size, self.hidden.count)
        return np.vstack([np.kron(np.eye(self.hidden.count), trace), leaked])

    def _detectors(self) -> Iterator[tuple[tuple[Any, ...], _Sparse, np.ndarray]]:
        for d, tau in zip(self.setup.detectors, self.setup.tau_meas, strict=True):
            if d.cavity:
                rate = math.sqrt(d.eta * d.cavity.linewidth * tau)
                measurement = joint.generators(self.levels).measurement * rate
                stage = 2 * self.levels - 1, self.step / tau, rate * self.step / tau, 0, 0, 1, 0
                mean = self.qubit[3] @ measurement
                yield stage, _cavity_kraus_terms(self.levels), np.array([mean, mean @ measurement])
                continue
            stage, terms, probes = (
                _dispersive_stage(d, self.step)
                if isinstance(d, Detector)
                else _fluorescence_stage(d, self.step / tau)
            )
            sparse = _sparse(self.frame @ np.array(terms) @ self.to_lab, self.levels**2)
            shown = 0.0
            if self.setup.leakage and self.setup.leaks:  # a fifth term weights the fifth row
                sparse = _Sparse(*map(np.append, sparse, (4, 4, 4, 1.0)))
                shown = self.setup.leakage.signal if isinstance(d, Detector) else 0.0
            yield (*stage, shown), sparse, probes @ self.qubit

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
        maps = np.zeros((*fillings.shape, self.joint_size + 4, self.joint_size))
        for first, stop in pairwise(np.array([0, 1, 2, 4]) * levels**2):
            block = slice(first, stop), slice(first, stop)
            now, later = expm(half * (fixed[block] + g * fillings[..., None, None] * drive[block]))
            maps[:, :, *block] = now, later @ now
        maps[:, :, self.joint_size :] = self.qubit @ maps[0, :, : self.joint_size]
        return maps

    def _maps(self, backward: bool) -> tuple[Any, ...]:
        """The kernel's arguments from `stages` to `leakage`."""
        detectors = list(self._detectors())
        starts, entries = [], [np.empty(0, ENTRY)]
        for terms, rows, columns, values in (sparse for _, sparse, _ in detectors):
            rows, columns = (columns, rows) if backward else (rows, columns)
            order, bounds = by_rows(rows, self.rows)
            starts.append(bounds + sum(map(len, entries)))
            entries.append(np.rec.fromarrays([columns[order], terms[order], values[order]], ENTRY))
        maps = self._cavity_maps
        if backward:
            maps = maps[:, :, : self.joint_size].swapaxes(2, 3)
        rows, columns = np.nonzero((np.abs(maps) > 1e-15).any(axis=(0, 1)))
        values = np.pad(maps[..., rows, columns], ((0, 0), (0, 0), (0, -len(rows) % kernels.WIDTH)))
        row_starts = by_rows(rows, self.joint_size + 4)[1]
        cavity = _NODES[: maps.shape[1]], row_starts, columns.copy(), values.copy()
        bloch = np.tile(np.pad(self.qubit[:3], ((0, 0), (0, self.setup.leaks))), self.hidden.count)
        of_a_level = np.reshape(
            [[*p, self.qubit[3]] for _, _, p in detectors], (-1, self.joint_size)
        )
        probes = np.vstack(
            [
                bloch,
                self.populations[:-1].sum(axis=0),
                np.pad(of_a_level, ((0, 0), (0, self.size - self.joint_size))),
                self.populations,
            ]
        )
        rows, columns = np.nonzero(np.abs(probes) > 1e-15)
        return (
            np.array([stage for stage, _, _ in detectors], STAGE),
            np.array(starts, np.int64).reshape(-1, self.rows + 1),
            np.asarray(np.concatenate(entries), ENTRY).view(ENTRY),
            cavity,
            (by_rows(rows, len(probes))[1], columns.copy(), probes[rows, columns]),
            self.hidden.mixing(self.rows, backward),
            self.hidden.leakage(backward),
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
        state = joint.joint_states(self.coupling, qubit, time) if self.coupling else qubit
        return np.kron(self.hidden.prior[:, None], np.pad(state, ((0, self.setup.leaks), (0, 0))))

    def effects_of(self, final: np.ndarray) -> np.ndarray:
        """The whole effects [shot, component] that go with 1 + final[shot] · σ.

        With leakage, a fourth column of `final` stands for final · σ in the leaked level.
        """
        effects = np.c_[final[:, :3], np.ones(len(final))] @ self.qubit
        if self.setup.leaks:
            effects = np.c_[effects, 1 + final[:, 3:].sum(axis=1)]
        return np.tile(effects, self.hidden.count)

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
        drive: np.ndarray | None = None,
        axes: np.ndarray | None = None,
        unseen: np.ndarray | None = None,
        **wanted: np.ndarray,
    ) -> Outputs:
        """Follow record[sample, detector, lane], whose first step has that time and number.

        With `random`, a batch's generator and noise, it draws each sample over `every` times dt.
        With each lane's `ends`, it takes effects backwards, and the outputs are in reverse.
        For each dt, drive[:, 3, lane] adds to the setup's, and axes[:, detector, 3, lane] replace
        its detectors'. Two further rows of `drive` are rates up and down. A sample that is marked
        in unseen[sample, lane] is averaged over.
        """
        samples, count, lanes = record.shape
        shape = samples, every * self.repeats, 2
        is_timed = self.hidden.varies(*DRIVES) or bool(self.setup.pulses)
        setups = tuple(memory.setups)
        drift_numbers, drifts = _drifts(self, setups, time if is_timed else 0.0, math.prod(shape))
        times = time + (np.arange(len(drift_numbers)) + 0.5) * self.step / 2
        fillings = joint.filling(self.coupling.cavity, times) if self.coupling else times
        middles = time + (np.arange(samples) + 0.5) * every * self.dt
        order = 1
        waiting = np.zeros(lanes)
        if ends is not None:
            order = -1
            waiting = samples - ends
            step += len(drift_numbers) // 2
            record = record[::-1].copy()
        empty = {
            "states": (0, 3),
            "evidence": (samples,),
            "predicted": (0, count, 2),
            "history": (0, self.size),
            "weights": (0, 0),
        }
        out = Outputs(**{key: kernels.empty(*size, lanes) for key, size in empty.items()} | wanted)
        turns = np.empty((0, 0, 16, lanes))
        if axes is not None:
            turns = lane_maps.turns(self.setup, axes[::order], self.frame)
        if drive is not None and has_late_drive(self.setup):
            undoing = lane_maps.kicks(drive[::order], -self.step / 2, self.frame)
            turns = lane_maps.preceded_by(undoing, turns, count)
        schedule = kernels.engine.Schedule(
            fillings[::order].reshape(shape).copy(),
            drift_numbers[::order].reshape(shape).copy(),
            drifts,
            memory.groups,
            envelope_at(self.setup, middles[::order]),
            self.hidden.offsets(middles[::order], self.dt),
            np.empty((0, 16, lanes))
            if drive is None
            else lane_maps.kicks(drive[::order], self.step / 2, self.frame),
            turns,
            np.empty((0, lanes)) if unseen is None else unseen[::order].copy(),
            self.repeats,
            waiting,
            ends is not None,
            ends is None and self.hidden.count == 1 and not (len(out.history) or len(out.weights)),
            self.is_diagonal
            and len(setups) == 1
            and not (len(turns) or random or len(out.predicted)),
        )
        maps = self.forward if ends is None else self.backward
        drift_lanes = lanes + _PAD if len(memory.setups) > 1 else kernels.lanes_for(1)
        scratch = kernels.engine.Work(
            kernels.empty(2, *memory.state.shape),
            kernels.zeros(8, lanes + _PAD),
            kernels.zeros(self.hidden.offset_classes, 2 * self.levels + 5, lanes + _PAD),
            kernels.empty(self.hidden.count, 16, drift_lanes),
            np.empty(maps[3][-1].shape[2]),
        )
        random = random or (np.empty((4, 0), np.uint64), np.empty((2, count, 2, 0), np.float32))
        arguments: tuple[Any, ...] = *maps, schedule, step, *random, record, tuple(out)
        kernels.engine.advance(memory.state, scratch, *arguments)
        return out


@lru_cache(maxsize=32)
def engine_for(setup: Setup, dt: float) -> Engine:
    return Engine(setup, dt)
