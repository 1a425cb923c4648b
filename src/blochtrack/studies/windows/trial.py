"""Trying a user's window."""

from blochtrack.estimators.shaped import traits_of
from blochtrack.studies.windows.config import WindowsStudy
from blochtrack.user_code import Traits, UserFunction


def try_out(study: WindowsStudy, function: UserFunction) -> list[Traits]:
    return [traits_of(function)]
