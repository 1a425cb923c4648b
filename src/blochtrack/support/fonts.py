"""Installed fonts for the letters that our own lacks, such as Chinese and Japanese ones."""

import logging
from contextlib import suppress
from functools import cache

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font


@cache
def _say_that_there_is_none() -> None:
    logging.getLogger("blochtrack").warning(
        "Note: no installed font has all letters of the names in a figure, so some show as boxes. "
        "Install one, such as Noto Sans CJK."
    )


def families_for(codes: set[int]) -> list[str]:
    """Families that have these code points between them. Upright sans-serif ones come first."""

    def rank(path: str) -> tuple[bool, bool, str]:
        return "sans" not in path.lower(), "regular" not in path.lower(), path

    families, missing = [], set(codes)
    for path in sorted(font_manager.findSystemFonts(), key=rank):
        with suppress(OSError, RuntimeError, NotImplementedError):  # such as a font of bitmaps
            font = FT2Font(path)
            found = set(filter(font.get_char_index, missing))
            if found and "lastresort" not in font.family_name.lower().replace(" ", ""):
                font_manager.fontManager.addfont(path)
                families.append(font.family_name)
                missing -= found
        if not missing:
            return families
    _say_that_there_is_none()
    return families
