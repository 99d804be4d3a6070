import warnings

import pytest

from adhmm_sklearn.cli.messages import explain, noting, with_flags
from adhmm_sklearn.messages.text import InputError, Message, Option, invalid_option


@pytest.mark.parametrize(
    ("option", "flag"),
    [
        (Option("max_gap"), "--max-gap"),
        (Option("max_gap", None), "--max-gap none"),
        (Option("max_places", 5), "--max-places 5"),
        (Option("source_tz", "UTC"), "--source-tz UTC"),
        (Option("time_format", "%d %H:%M"), "--time-format '%d %H:%M'"),
        (Option("time", ("date", "time")), "--date COL --time COL"),
        (Option("subject", None), "--no-subject"),
        (Option("dayfirst", True), "--dayfirst"),
        (Option("dayfirst", False), "--monthfirst"),
        (Option("away", True), "--away"),
        (Option("check", False), "--no-check"),
        (Option("pooling", 0), "--pooling 0"),
        (Option("places"), "--places"),
        (Option("windows"), "windows="),
        (Option("compact", True), "compact=True"),
    ],
)
def test_an_option_becomes_its_flag_if_it_has_one(option, flag):
    assert with_flags(Message("demo", "Pass {option}.", option=option)) == f"Pass {flag}."


def test_the_users_text_is_left_alone_but_for_being_printable():
    message = Message("demo", "{label} needs {step=}.", label="step=1 {tz=}\n\x1b[0m")
    assert with_flags(message) == r"step=1 {tz=} \x1b[0m needs --step."
    assert with_flags("step must\nbe tz='UTC'") == "step must be tz='UTC'"


def test_errors_show_the_flags_of_inner_messages():
    inner = invalid_option("min_count", "positive", 0).message
    error = InputError("demo", "For {subject!r}: {inner}", subject="tz=", inner=inner)
    assert explain(error) == "For 'tz=': --min-count must be positive; got 0."


def test_notes_come_once_and_without_the_remedies_that_only_python_has():
    slow = Message("not_converged", "Raise {tol=} or {n_iter=}.", tol=0.01, n_iter=200)
    notes = []
    with noting(notes):
        for _ in range(2):
            warnings.warn(Message("demo", "For 'ann': {inner}", inner=slow), stacklevel=1)
        warnings.warn("For programmers.", DeprecationWarning, stacklevel=1)
    assert notes == ["For 'ann': The fit did not converge in 200 iterations."]
    assert notes[0].kind == "demo"
