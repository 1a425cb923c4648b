"""The compiled core.

Kernels work on many trajectories at once. The last axis of their arrays counts these *lanes*,
and its length is a multiple of `simd.PACK`. A kernel module loads on first use, as in
`kernels.step.advance(...)`, so that planning a run never imports numba.
"""

import ctypes
import math
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np

from blochtrack.support.errors import InputError

if TYPE_CHECKING:
    from blochtrack.qubit.kernels import (  # noqa: F401
        bins,
        engine,
        filters,
        fourier,
        jumps,
        lattice,
        linear,
        loop,
        loop_controls,
        loop_estimates,
        loop_levels,
        optimal,
        paths,
        random,
        scores,
        shots,
        simd,
        single,
        step,
        windows,
    )

WIDTH = 16  # lanes in the widest `simd.Pack` of any CPU
LANES = 128  # lanes in a full batch, whose working set fits the first-level cache
# The rows of a stepped state after x, y, z. The last two are scratch.
P, OUTCOME, EVIDENCE = 3, 4, 5


def __getattr__(name: str) -> Any:
    if find_spec(f"{__name__}.{name}"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(name)


def require_compiler(disabled: object) -> None:
    if str(disabled) not in ("0", "None", "", "False"):
        raise InputError(
            f"NUMBA_DISABLE_JIT is {disabled}, but blochtrack's kernels only exist as compiled "
            "code. Unset that variable."
        )


@cache
def _pack() -> int:
    return int(__getattr__("simd").PACK)


def lanes_for(shots: int) -> int:
    return -(-shots // _pack()) * _pack()


def empty(*shape: int, dtype: type = np.float64) -> np.ndarray:
    """An array that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    return np.ndarray(
        shape, dtype, raw, -ctypes.addressof(ctypes.c_char.from_buffer(raw.data)) % 64
    )


def zeros(*shape: int) -> np.ndarray:
    array = empty(*shape)
    array.fill(0)
    return array


def stepped_state(initial: np.ndarray) -> np.ndarray:
    """The array that `step` works on, from Bloch vectors (3, lanes)."""
    state = zeros(EVIDENCE + 1, initial.shape[1])
    state[:P] = initial
    state[P] = 1
    return state
