"""Text in a column of floats, by NaN-boxing: a word is a NaN whose payload holds its number."""

import re

import numpy as np

MAX_WORDS = 2_000_000  # in one file
TOO_MANY = "(too many words)"  # stands for any more
_NAN = 0x7FFC << 48  # arithmetic never makes this one
_COUNT = re.compile(r"0|-?[1-9]\d{0,14}", re.ASCII)


class Words:
    def __init__(self) -> None:
        self.numbers: dict[str, int] = {}

    def code(self, word: str) -> float:
        if not word:
            return np.nan
        known = word in self.numbers or len(self.numbers) < MAX_WORDS
        number = self.numbers.setdefault(word if known else TOO_MANY, len(self.numbers))
        return float(np.array(_NAN + number, np.uint64).view(float))

    def code_label(self, word: str) -> float:
        """A whole number stands for itself, if a float holds it and prints it as it was typed."""
        return float(word) if _COUNT.fullmatch(word) else self.code(word)

    def texts(self, values: np.ndarray) -> np.ndarray:
        """Each value's word, which is empty where there is none."""
        bits = np.ascontiguousarray(values, float).view(np.uint64)
        numbers = np.where(bits >> 48 == _NAN >> 48, bits & 0xFFFFFFFF, len(self.numbers))
        return np.asarray(np.array([*self.numbers, ""], object)[numbers.astype(int)])
