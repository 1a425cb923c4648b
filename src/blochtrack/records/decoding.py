"""Finding the encoding of a user's text file."""

import codecs
import re
from pathlib import Path

from blochtrack.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def check_readable(path: Path) -> None:
    try:
        with path.open("rb") as file:
            if not file.read(1):
                raise InputError("the file is empty. Export it again.")
    except OSError as error:
        raise InputError(f"cannot read the file ({error.strerror}). Check the path.") from None


def find_encoding(path: Path, expected: tuple[str, ...] = ()) -> str:
    """A legacy code page cannot be told for sure, so one that shows the `expected` words wins."""
    check_readable(path)
    with path.open("rb") as file:
        head = file.read(1 << 18)
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    for encoding, high_bytes in ("utf-16-le", head[1::2]), ("utf-16-be", head[::2]):
        if high_bytes.count(0) > 0.4 * len(head):
            return encoding
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        from charset_normalizer import from_bytes

        candidates = ["cp1252", *(match.encoding for match in from_bytes(head[:8192]))]
        texts = {name: head.decode(name, "replace").casefold() for name in candidates}
        return max(texts, key=lambda name: sum(word.casefold() in texts[name] for word in expected))
    return "utf-8"


def read_text(path: Path) -> str:
    """Outside comments, a legacy code page is trusted only for a lone letter such as µ or é."""
    text = path.read_text(encoding=(encoding := find_encoding(path)), errors="replace")
    for number, line in enumerate(text.splitlines(), 1) if not encoding.startswith("utf") else ():
        if found := re.search(r"[^\0-\x7f]{2,}", re.sub(r"(^|\s)#.*", "", line)):
            raise InputError(
                f"line {number}: {found[0]!r} is in an unknown encoding. Save the file as UTF-8."
            )
    return text
