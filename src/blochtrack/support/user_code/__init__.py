"""A user's own function, named as FILE.py:NAME or given itself."""

from blochtrack.support.user_code.function import Traits, UserFunction, is_named, user_function

__all__ = ["Traits", "UserFunction", "is_named", "user_function"]
