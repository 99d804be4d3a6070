"""Point a warning at the user's own line."""

import inspect
import warnings

_LIBRARIES = ("adhmm_sklearn.", "contextlib", "hmmlearn.", "sklearn.")


def warn_user(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first frame outside this package and those that wrap it."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith(_LIBRARIES):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
