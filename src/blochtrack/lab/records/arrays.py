"""Arrays that stay on disk, and lazy views of them. A read takes a slice for each axis."""

import math
import mmap
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import IO, Any, TypeAlias

import numpy as np

from blochtrack.support.errors import InputError

Array: TypeAlias = Any  # has shape, dtype and __getitem__, as NumPy's and h5py's do
Box: TypeAlias = tuple[slice, ...]
CHUNK_VALUES = 1 << 20  # values


@dataclass(frozen=True)
class Mapped:
    """An array within a file. It is memory-mapped anew for each read, so no pages pile up."""

    file: IO[bytes]
    offset: int
    dtype: np.dtype
    shape: tuple[int, ...]
    fortran: bool = False

    def __getitem__(self, index: Any) -> np.ndarray:
        if not math.prod(self.shape):
            return np.empty(self.shape, self.dtype)[index]
        content = mmap.mmap(self.file.fileno(), 0, access=mmap.ACCESS_READ)
        order: Any = "F" if self.fortran else "C"
        mapped = np.ndarray(self.shape, self.dtype, content, self.offset, order=order)
        return np.array(mapped[index])


@dataclass(frozen=True)
class View:
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Box], np.ndarray]

    def __getitem__(self, index: Any) -> np.ndarray:
        box = index if isinstance(index, tuple) else (index,)
        return self.read(box + (slice(None),) * (len(self.shape) - len(box)))


def map_values(array: Array, dtype: Any, function: Callable[[np.ndarray], np.ndarray]) -> View:
    """Apply an elementwise function lazily."""
    return View(array.shape, np.dtype(dtype), lambda box: function(np.asarray(array[box])))


def transpose(array: Array, axes: Sequence[int] | None = None) -> View:
    """As `numpy.transpose`."""
    order = axes or range(len(array.shape))[::-1]

    def read(box: Box) -> np.ndarray:
        return np.asarray(array[tuple(box[i] for i in np.argsort(order))]).transpose(order)

    return View(tuple(array.shape[i] for i in order), array.dtype, read)


def take(array: Array, axis: int, positions: Sequence[int] | np.ndarray) -> View:
    """As `numpy.take`. A read covers the range between the positions that it needs."""

    def read(box: Box) -> np.ndarray:
        wanted = np.asarray(positions[box[axis]], int)
        low, high = (int(wanted.min()), int(wanted.max()) + 1) if len(wanted) else (0, 0)
        covering = np.asarray(array[(*box[:axis], slice(low, high), *box[axis + 1 :])])
        return covering.take(wanted - low, axis)

    return View((*array.shape[:axis], len(positions), *array.shape[axis + 1 :]), array.dtype, read)


def slice_view(array: Array, index: Sequence[int | slice]) -> View:
    """array[index], with an entry for each axis."""
    picks = [range(size)[entry] for size, entry in zip(array.shape, index, strict=True)]

    def read(box: Box) -> np.ndarray:
        parts = iter(box)
        chosen = [pick[next(parts)] if isinstance(pick, range) else pick for pick in picks]
        rising = [c[::-1] if isinstance(c, range) and c.step < 0 else c for c in chosen]
        inner = [
            slice(c.start, max(c.stop, 0), c.step) if isinstance(c, range) else slice(c, c + 1)
            for c in rising
        ]
        outer = [slice(None, None, np.sign(c.step)) if isinstance(c, range) else 0 for c in chosen]
        return np.asarray(np.asarray(array[tuple(inner)])[tuple(outer)])

    return View(tuple(len(p) for p in picks if isinstance(p, range)), array.dtype, read)


def squeeze(array: Array) -> Array:
    index = [0 if size == 1 else slice(None) for size in array.shape]
    return slice_view(array, index) if len(index) > 1 else array


def column_stack(columns: Sequence[Array]) -> View:
    def read(box: Box) -> np.ndarray:
        return np.column_stack([column[box[0]] for column in columns[box[1]]]).astype(float)

    return View((columns[0].shape[0], len(columns)), np.dtype(float), read)


def stack_rows(items: Sequence[Array]) -> View:
    """As the rows of one array. They have one shape, except that vectors are padded with NaN."""
    shape = max(item.shape for item in items)
    dtype = np.result_type(*{i.dtype for i in items})
    if all(item.shape == shape for item in items):
        return View(
            (len(items), *shape), dtype, lambda box: np.stack([i[box[1:]] for i in items[box[0]]])
        )
    return pad_rows(len(items), shape[0], dtype, lambda rows: [item[:] for item in items[rows]])


def pad_rows(
    count: int, longest: int, dtype: np.dtype, vectors: Callable[[slice], Sequence[np.ndarray]]
) -> View:
    """`vectors` gives some of the rows, whose ends become NaN."""
    dtype = np.result_type(dtype, np.float32)

    def read(box: Box) -> np.ndarray:
        chosen = vectors(box[0])
        out = np.full((len(chosen), longest), np.nan, dtype)
        for row, vector in zip(out, chosen, strict=True):
            row[: len(vector)] = vector
        return out[:, box[1]]

    return View((count, longest), dtype, read)


def can_stack(shapes: Iterable[tuple[int, ...]]) -> bool:
    return len(different := set(shapes)) == 1 or {len(shape) for shape in different} == {1}


def iter_chunks(array: Array) -> Iterator[np.ndarray]:
    """All values in C order, some at a time."""
    inner = math.prod(array.shape[1:])
    if inner > CHUNK_VALUES:
        for row in range(array.shape[0]):
            yield from iter_chunks(
                slice_view(array, [row, *[slice(None)] * (len(array.shape) - 1)])
            )
        return
    step = CHUNK_VALUES // max(inner, 1)
    for first in range(0, array.shape[0], step):
        yield np.ravel(array[first : first + step])


class Spool:
    """A temporary file for arrays that are written once."""

    def __init__(self, stack: ExitStack) -> None:
        self.stack = stack
        self.file: IO[bytes] | None = None

    def store(self, parts: Iterable[np.ndarray], dtype: Any, inner: tuple[int, ...] = ()) -> Mapped:
        """An array of the shape (n, *inner)."""
        file = self.file or self.stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        self.file = None  # `parts` may store further arrays meanwhile
        offset = file.tell()
        count = 0
        for part in parts:
            file.write(np.ascontiguousarray(part, dtype).reshape(-1).view(np.uint8).data)
            count += part.size
        file.flush()
        self.file = file
        return Mapped(file, offset, np.dtype(dtype), (count // math.prod(inner), *inner))

    def local(self, array: Array) -> Array:
        """Give the same values in C order, as an array that has NumPy's full indexing."""
        if isinstance(array, np.ndarray) or (isinstance(array, Mapped) and not array.fortran):
            return array
        return replace(self.store(iter_chunks(array), array.dtype), shape=array.shape)

    def reshape(self, array: Array, shape: Sequence[int]) -> Array:
        size = math.prod(array.shape)
        known = abs(math.prod(shape))
        if size % known or (-1 not in shape and size != known):
            raise InputError(
                f"its {size} values do not fill the shape {tuple(shape)}. Check the shape, and "
                "that the file is complete."
            )
        full = tuple(size // known if n < 0 else n for n in shape)
        array = self.local(array)
        return replace(array, shape=full) if isinstance(array, Mapped) else array.reshape(full)


def stack_cells(items: Sequence[Array]) -> View | None:
    """MATLAB's cells as one array, with a row for each.

    It is None unless all are arrays of numbers, either of one shape or vectors.
    """
    if not all(isinstance(i, np.ndarray | View) and i.dtype.kind in "iufc" for i in items):
        return None
    if any(math.prod(item.shape) > 1 for item in items):
        items = [i if math.prod(i.shape) > 1 else np.ravel(i[()]) for i in items]
    rows = [squeeze(item) for item in items]
    return stack_rows(rows) if can_stack(row.shape for row in rows) else None
