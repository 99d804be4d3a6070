"""Activity driven hidden Markov models: where someone was, from sparse sightings."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from adhmm_sklearn._version import __version__ as __version__

if TYPE_CHECKING:
    from adhmm_sklearn.estimator import ActivityDrivenHMM
    from adhmm_sklearn.events import EventBinner, EventTimeSplit, read_events
    from adhmm_sklearn.subjectwise import SubjectwiseHMM, locating_model

__all__ = [
    "ActivityDrivenHMM",
    "EventBinner",
    "EventTimeSplit",
    "SubjectwiseHMM",
    "locating_model",
    "read_events",
]


def __getattr__(name: str) -> Any:
    """Import a name at its first use, so that the command can answer --help at once."""
    if name in __all__:
        for package in ("estimator", "events", "subjectwise"):
            if name in (module := import_module(f"{__name__}.{package}")).__all__:
                return getattr(module, name)
    if name.isidentifier() and not name.startswith("_") and find_spec(f"{__name__}.{name}"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
