"""The error and the warning that users are meant to read."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """A mistake that the user can mend. Commands print it without a traceback."""


class FitWarning(UserWarning):
    """A record does not behave as its setup predicts."""


def suggest(word: object, valid: Iterable[str]) -> str:
    """Name the valid spelling nearest to `word`, or all of them if none is near."""
    options = list(valid)
    folded = {option.casefold(): option for option in options}
    typed = str(word).casefold()
    completed = [option for option in folded if len(typed) > 2 and option.startswith(typed)]
    near = sorted(completed, key=len) or difflib.get_close_matches(typed, folded, n=1)
    if near:
        return f"Did you mean '{folded[near[0]]}'?"
    more = f" and {len(options) - 30} more" if len(options) > 30 else ""
    return f"Choose from: {', '.join(options[:30])}{more}." if options else ""


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place` in front of the message of an InputError, unless it stands there."""
    try:
        yield
    except InputError as error:
        if place and not str(error).startswith(f"{place}: "):
            error.args = (f"{place}: {error}",)
        raise error from None
