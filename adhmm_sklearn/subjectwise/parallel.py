"""Work through subjects, so that one subject's trouble spares the others."""

import warnings
from collections.abc import Callable
from typing import Any

from sklearn.utils.parallel import Parallel, delayed
from tqdm.auto import tqdm

from adhmm_sklearn.messages.caller import warn_user
from adhmm_sklearn.messages.text import quote, some

NO_SUBJECT = "No subject could be fitted. The first: "


class SubjectWarning(UserWarning):
    """Some subjects were left out, or had places folded into "other"."""


def for_each_subject(
    calls: dict[Any, tuple[Any, ...]], doing: str, n_jobs: int | None, verbose: bool
) -> tuple[dict[Any, Any], dict[Any, str]]:
    """Make each subject's call, and give the results and the errors. Warn once of each kind."""
    jobs = (delayed(attempt)(*call) for call in calls.values())
    outcomes = Parallel(n_jobs, return_as="generator")(jobs)
    bar = tqdm(outcomes, doing, len(calls), unit=" subjects", disable=not verbose)
    results, failures = {}, {}
    noticed: dict[type[Warning], dict[Any, str]] = {}
    for subject, (result, failure, caught) in zip(calls, bar, strict=True):
        if failure is None:
            results[subject] = result
        else:
            failures[subject] = failure
        for category, message in caught.items():
            noticed.setdefault(category, {})[subject] = message
    for category, messages in noticed.items():
        first = next(iter(messages.values()))
        warn_user(f"For the subjects {some(list(messages))}: {first}", category)
    return results, failures


def attempt(function: Callable[..., Any], *args: Any) -> tuple[Any, str | None, dict[Any, str]]:
    """Call a function, and hand its error and warnings back, maybe from another process."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result, failure = function(*args), None
        except Exception as error:
            result, failure = None, str(error) or type(error).__name__
    return result, failure, {each.category: str(each.message) for each in caught}


def warn_of_failures(failures: dict[Any, str]) -> None:
    """Say which subjects were left out, if any were, and why."""
    if failures:
        subject, reason = next(iter(failures.items()))
        warn_user(
            f"Left out the subjects {some(list(failures))}. For {quote(subject)}: {reason}",
            SubjectWarning,
        )
