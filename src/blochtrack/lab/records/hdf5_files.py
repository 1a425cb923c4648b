"""Opening an HDF5 file, and finding the other files whose data it shows as its own."""

import errno
import os
from collections.abc import Iterator
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from blochtrack.support.errors import InputError


def has_signature(path: Path) -> bool:
    """The signature may lie behind a user block, of 512 bytes times a power of two."""
    starts = [0, *(512 << n for n in range(max(path.stat().st_size.bit_length() - 9, 0)))]
    with path.open("rb") as file:
        return any(
            file.seek(start) >= 0 and file.read(8) == b"\x89HDF\r\n\x1a\n" for start in starts
        )


def open_file(path: Path, is_live: bool = False) -> Any:
    """Open it for reading. One that `is_live` may have a writer, and so may its linked files."""
    import h5py

    try:
        return h5py.File(path, "r", rdcc_nbytes=1 << 26, swmr=is_live)
    except OSError as error:
        if error.errno in (errno.ENOLCK, errno.ENOSYS):  # a file system without locks
            return h5py.File(path, "r", rdcc_nbytes=1 << 26, locking=False)
        reason = str(error).replace("block", "")
        if not any(words in reason for words in ("lock", "already open", "SWMR")):
            raise
    with suppress(OSError):
        return h5py.File(path, "r", swmr=not is_live)
    raise InputError(
        f"another program holds {path.name} open for writing. Close it there. If that program has "
        "crashed, run `h5clear -s` on the file."
    )


def find_linked_file(referrer: Path, name: str, variable: str) -> Path | None:
    """Look for a file that `referrer` names, in HDF5's order. `variable` lists further folders."""
    if name == ".":
        return referrer
    target = Path(name)
    short = target.name if target.is_absolute() else name
    listed = (
        os.environ.get(variable, "").replace("${ORIGIN}", str(referrer.parent)).split(os.pathsep)
    )
    folders = [*map(Path, filter(None, listed)), referrer.parent, Path(), referrer.resolve().parent]
    places = [folder / short for folder in folders]
    if target.is_absolute():
        places.insert(0, target)
    return next(filter(os.path.isfile, places), None)


class Mapping(NamedTuple):
    """One source of a virtual dataset."""

    file_name: str
    path: Path | None  # if that file is there
    dataset: str
    here: Any  # the selection in the virtual dataset
    there: Any  # and that in the source
    block: int | None = None  # its number in a series of sources, which has %b in its names


def virtual_mappings(dataset: Any) -> Iterator[Mapping]:
    referrer = Path(dataset.file.filename)
    for here, file_name, name, there in dataset.virtual_sources():
        is_series = "%b" in (file_name + name).replace("%%", "")
        for block in count() if is_series else [None]:
            file, inner = (
                "%".join(part.replace("%b", str(block)) for part in text.split("%%"))
                for text in (file_name, name)
            )
            path = find_linked_file(referrer, file, "HDF5_VDS_PREFIX")
            if is_series and not (path and _contains(path, inner)):
                break
            yield Mapping(file, path, inner, here, there, block)


def _contains(path: Path, name: str) -> bool:
    with open_file(path) as file:
        return name in file


def release(dataset: Any) -> None:
    """Close the description of a virtual dataset, which h5py keeps after its file is closed.

    HDF5 crashes if it has to close that itself when the process ends.
    """
    with suppress(AttributeError):
        dataset._dcpl.close()


def link_of(group: Any, name: str | bytes) -> Any:
    """Give the link of this name. h5py's own look-up fails on a name that is not UTF-8."""
    import h5py

    key = name.encode() if isinstance(name, str) else name
    kind = group.id.links.get_info(key).type
    if kind == h5py.h5l.TYPE_SOFT:
        return h5py.SoftLink(os.fsdecode(group.id.links.get_val(key)))
    if kind == h5py.h5l.TYPE_EXTERNAL:
        return h5py.ExternalLink(*map(os.fsdecode, group.id.links.get_val(key)))
    return h5py.HardLink()


def _referenced_files(file: Any) -> Iterator[Path | None]:
    import h5py

    referrer = Path(file.filename)
    names = list[bytes]()
    file.id.links.visit(names.append)
    for name in names:
        link = link_of(file, name)
        if isinstance(link, h5py.ExternalLink):
            yield find_linked_file(referrer, link.filename, "HDF5_EXT_PREFIX")
        elif isinstance(link, h5py.HardLink) and isinstance(item := file[name], h5py.Dataset):
            for raw, _, _ in item.external or ():
                yield find_linked_file(referrer, raw, "HDF5_EXTFILE_PREFIX")
            if item.is_virtual:
                try:
                    yield from [mapping.path for mapping in virtual_mappings(item)]
                finally:
                    release(item)


class Linked(NamedTuple):
    files: list[Path]
    is_live: bool  # whether a program is still writing to one


def linked_files(path: Path) -> Linked:
    """Follow links, virtual datasets and external storage. Reading reports what is damaged."""
    files = {path.resolve(): path}
    is_live = False
    pending = [path]
    while pending:
        with suppress(OSError, RuntimeError, KeyError, ValueError):
            if not has_signature(current := pending.pop()):
                continue
            with open_file(current) as file:
                is_live |= bool(file.swmr_mode)
                for other in filter(None, _referenced_files(file)):
                    if other.resolve() not in files:
                        pending.append(files.setdefault(other.resolve(), other))
    return Linked(list(files.values())[1:], is_live)
