"""Work through subjects, so that one subject's trouble spares the others."""

import operator
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

from joblib import effective_n_jobs, wrap_non_picklable_objects
from joblib.parallel import get_active_backend
from sklearn.utils.parallel import Parallel, delayed
from tqdm.auto import tqdm

from adhmm_sklearn.messages.notices import warn_user
from adhmm_sklearn.messages.text import InputError, Message, message_of, quote, some
from adhmm_sklearn.model.statistics import Additive

# Subjects go to other processes in batches, which end at either of these.
_BATCH_SUBJECTS, _BATCH_STEPS = 64, 2**18


class SubjectWarning(UserWarning):
    """A warning from `SubjectwiseHMM` about its subjects, their places or its cross-validation.

    For example, a subject was left out or has too few sightings, places were lumped into "other",
    or a simple rule placed hidden sightings better than the model did.

    Examples
    --------
    Two sightings are too few to cross-validate, and say little about their subject.

    >>> import warnings
    >>> import pandas as pd
    >>> from adhmm_sklearn.subjectwise import SubjectWarning, SubjectwiseHMM
    >>> times = ["2024-04-01 07:20", "2024-04-01 10:05"]
    >>> log = pd.DataFrame({"subject": "Ann", "time": times, "place": ["home", "work"]})
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     model = SubjectwiseHMM().fit(log)
    >>> [warning.category is SubjectWarning for warning in caught]
    [True, True]
    """


def map_subjects(
    function: Callable[[Any], Any],
    tracks: Iterable[Any],
    n_tracks: int,
    failures: dict[Any, str],
    doing: str,
    n_jobs: int | None,
    verbose: bool,
) -> Iterator[tuple[Any, Any]]:
    """Yield each subject with its track's result, or add it to `failures`. Warn once a category."""
    outcomes = _outcomes(function, tracks, n_tracks, effective_n_jobs(n_jobs))
    bar = tqdm(outcomes, doing, n_tracks, unit=" subjects", disable=not verbose)
    troubles = Troubles([], [])
    for subject, (result, failure, caught) in bar:
        troubles.add(subject, failure, caught)
        if failure is None:
            yield subject, result
    failures.update(troubles.failures)
    troubles.repeat_warnings()


@dataclass
class Troubles(Additive):
    """The subjects that failed, and the warnings that any gave. Those of parts add up."""

    failures: list[tuple[Any, str]]
    caught: list[tuple[type[Warning], Any, str]]

    def add(self, subject: Any, failure: str | None, caught: dict[Any, str]) -> None:
        """Take in what a subject's `attempt` reported."""
        self.failures += [] if failure is None else [(subject, failure)]
        self.caught += [(category, subject, text) for category, text in caught.items()]

    def repeat_warnings(self) -> None:
        """Issue each category of warning once, for all the subjects that it is about."""
        for category in dict.fromkeys(category for category, _, _ in self.caught):
            said = {subject: text for kind, subject, text in self.caught if kind is category}
            fields = {"subjects": some(list(said)), "first": next(iter(said.values()))}
            text = "For the subjects {subjects}: {first}"
            warn_user(Message("subjects", text, **fields), category)


def _outcomes(
    function: Callable[[Any], Any], tracks: Iterable[Any], n_tracks: int, n_jobs: int
) -> Iterator[tuple[Any, Any]]:
    """Yield each subject with its `attempt`, in order."""
    backend, _ = get_active_backend()
    # The threads of a process share the state of `warnings`, so each `attempt` would record the
    # others' warnings, and the last could leave its recorder in place for good.
    if n_jobs == 1 or getattr(backend, "uses_threads", False):
        yield from ((track.subject, attempt(function, track)) for track in tracks)
        return
    most = min(_BATCH_SUBJECTS, 1 + n_tracks // (8 * n_jobs))
    jobs = (_in_one_piece(partial(_attempt_all, function, each)) for each in _batches(tracks, most))
    return_as = "generator" if backend.supports_return_generator else "list"
    for outcomes in Parallel(n_jobs, return_as=return_as)(map(delayed(operator.call), jobs)):
        yield from outcomes.items()


def _batches(tracks: Iterable[Any], most: int) -> Iterator[list[Any]]:
    batch, n_steps = [], 0
    for track in tracks:
        batch.append(track)
        n_steps += track.record.n_steps
        if len(batch) == most or n_steps >= _BATCH_STEPS:
            yield batch
            batch, n_steps = [], 0
    if batch:
        yield batch


def _attempt_all(function: Callable[[Any], Any], tracks: list[Any]) -> Any:
    return _in_one_piece({track.subject: attempt(function, track) for track in tracks})


def _in_one_piece(value: Any) -> Any:
    """Have a value pickled as a whole. joblib takes far longer, going through it array by array."""
    return wrap_non_picklable_objects(value, keep_wrapper=False)


def attempt(function: Callable[..., Any], *args: Any) -> tuple[Any, str | None, dict[Any, str]]:
    """Call a function, and hand its error and warnings back, maybe from another process."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result, failure = function(*args), None
        except Exception as error:
            result, failure = None, message_of(error)
    said = {each.category: message_of(cast(Warning, each.message)) for each in caught}
    return result, failure, said


def warn_of_failures(failures: dict[Any, str]) -> None:
    """Say which subjects were left out, if any were, and why."""
    if failures:
        text = "Left out the subjects {subjects}. {first}"
        message = Message("left_out", text, subjects=some(list(failures)), first=_first(failures))
        warn_user(message, SubjectWarning)


def all_failed(done: str, failures: dict[Any, str]) -> InputError:
    """Make the error for a log in which every subject failed."""
    first = _first(failures) if failures else "None of them has a model."
    return InputError("no_subject", "No subject could be {done}. {first}", done=done, first=first)


def _first(failures: dict[Any, str]) -> Message:
    subject, reason = next(iter(failures.items()))
    return Message("failure", "For {subject}: {reason}", subject=quote(subject), reason=reason)
