"""Point a warning at the user's own line."""

import inspect

_LIBRARIES = ("adhmm_sklearn.", "hmmlearn.", "sklearn.")


def user_level() -> int:
    """Give the `stacklevel` of the first frame outside this package and those that wrap it."""
    level, frame = 0, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith(_LIBRARIES):
        level, frame = level + 1, frame.f_back
    return level
