"""The files that a path, a folder or a glob pattern stands for."""

import glob
import re
from pathlib import Path

from blochtrack.support.errors import InputError


def natural_sort_key(name: object) -> tuple[list[object], str]:
    """A key that sorts 2 before 10."""
    parts = re.split(r"(\d+)", str(name).casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], str(name)


def files_of(path: Path) -> list[Path]:
    """In natural order, so that 2 comes before 10. Hidden files are left out."""
    if path.is_dir():
        files = [file for file in path.iterdir() if not file.name.startswith(".")]
        endings = sorted(
            {"/" if f.is_dir() else re.sub(r"^\.\d+$", "", f.suffix.lower()) for f in files}
        )
        if len(endings) > 1 or endings == ["/"]:
            raise InputError(
                "the folder holds different things "
                f"({', '.join(e or 'no ending' for e in endings)}). Give a pattern in quotes, such "
                f"as '{path}/*{endings[-1].replace('/', '/*')}'."
            )
    elif path.exists() or not glob.has_magic(str(path)):
        return [path]
    else:
        matches = glob.glob(str(path), recursive=True)  # noqa: PTH207
        files = list(filter(Path.is_file, map(Path, matches)))
    if not files:
        raise InputError("no file is there. Check the path.")
    return sorted(files, key=natural_sort_key)
