"""The encoding of a user's text file."""

import math
import re
from pathlib import Path

from charset_normalizer import from_bytes

from blochtrack.support.errors import InputError

# Among all code pages, a lone µ is taken for Chinese or Baltic. latin_1 decodes any bytes.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
_HEAD_BYTES = 1 << 18


def check_readable(path: Path) -> None:
    try:
        with path.open("rb") as file:
            if not file.read(1):
                raise InputError("the file is empty. Export it again.")
    except OSError as error:
        raise InputError(f"cannot read the file ({error.strerror}). Check the path.") from None


def _encoding_of(content: bytes) -> str:
    # Tables and YAML are no prose, so the threshold on "mess" must reject none of them.
    matches = from_bytes(
        content, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False
    )
    match = matches[0]
    if not match.encoding.startswith("utf"):  # it ranks by language, even above valid UTF-8
        match = next((one for one in matches if one.encoding == "utf_8"), match)
    return "utf_8_sig" if match.bom and match.encoding == "utf_8" else match.encoding


def find_encoding(path: Path) -> str:
    """Name the encoding of a file of any size, from its beginning."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    # The library decodes strictly, so the cut must not fall within a character.
    end = next((n for n in range(_HEAD_BYTES, 0, -4) if head[n - 1 : n].isascii()), None)
    return _encoding_of(head[:end])


def read_text(path: Path) -> str:
    """Outside comments, a legacy code page is trusted only for a letter or two, as in Größe."""
    encoding = _encoding_of(path.read_bytes())
    text = path.read_text(encoding)
    for number, line in enumerate([] if encoding.startswith("utf") else text.splitlines(), 1):
        if word := re.search(r"[^\0-\x7f]{3,}", re.sub(r"(^|\s)#.*", "", line)):
            raise InputError(
                f"line {number}: {word[0]!r} is in an unknown encoding. Save the file as UTF-8."
            )
    return text
