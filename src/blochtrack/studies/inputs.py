"""The user's files that a study reads."""

import hashlib
from pathlib import Path

from blochtrack.errors import located
from blochtrack.records.decoding import check_readable
from blochtrack.records.paths import files_of


def record_files(record: str) -> list[Path]:
    with located(f"record {record}"):
        files = files_of(Path(record).expanduser())
        for file in files:
            with located(file.name if len(files) > 1 else ""):
                check_readable(file)
    return files


def fingerprint(path: Path) -> str:
    """Snakemake notices a newer file, but not another one with an older date."""
    size, content = path.stat().st_size, hashlib.sha256()
    with path.open("rb") as file:
        for start in range(0, size, max(size // 32, 1 << 16)):
            file.seek(start)
            content.update(file.read(1 << 16))
    return f"{size}-{content.hexdigest()[:16]}"
