"""Work through subjects, so that one subject's trouble spares the others."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, cast

from sklearn.utils.parallel import Parallel, delayed
from tqdm.auto import tqdm

from adhmm_sklearn.messages.caller import warn_user
from adhmm_sklearn.messages.errors import InputError, message_of
from adhmm_sklearn.messages.text import Message, quote, some


class SubjectWarning(UserWarning):
    """A warning from `SubjectwiseHMM` about its subjects, their places or its check.

    For example, a subject was left out or has too few sightings, places were folded into "other",
    or a simple rule placed hidden sightings better than the model did.

    Examples
    --------
    Two sightings are too few for the check, and say little about their subject.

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


def for_each_subject(
    calls: dict[Any, tuple[Any, ...]],
    failures: dict[Any, str],
    doing: str,
    n_jobs: int | None,
    verbose: bool,
) -> Iterator[tuple[Any, Any]]:
    """Yield each subject with its call's result, or add it to `failures`. Warn once a category."""
    jobs = (delayed(attempt)(*call) for call in calls.values())
    outcomes = Parallel(n_jobs, return_as="generator")(jobs)
    bar = tqdm(outcomes, doing, len(calls), unit=" subjects", disable=not verbose)
    noticed: dict[type[Warning], dict[Any, str]] = {}
    for subject, (result, failure, caught) in zip(calls, bar, strict=True):
        for category, message in caught.items():
            noticed.setdefault(category, {})[subject] = message
        if failure is None:
            yield subject, result
        else:
            failures[subject] = failure
    for category, messages in noticed.items():
        fields = {"subjects": some(list(messages)), "first": next(iter(messages.values()))}
        warn_user(Message("subjects", "For the subjects {subjects}: {first}", **fields), category)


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


def nobody(done: str, failures: dict[Any, str]) -> InputError:
    """Make the error for a log in which every subject failed."""
    first = _first(failures) if failures else "None of them has a model."
    return InputError("no_subject", "No subject could be {done}. {first}", done=done, first=first)


def _first(failures: dict[Any, str]) -> Message:
    subject, reason = next(iter(failures.items()))
    return Message("failure", "For {subject}: {reason}", subject=quote(subject), reason=reason)
