import pickle

from adhmm_sklearn.messages.errors import InputError, message_of
from adhmm_sklearn.messages.text import Message, Option, Rows

TEMPLATE = "{n:,} of {label!r} in {where}. Pass {tz=}, {incomplete='skip'} or {layout}."
FIELDS = {
    "n": 1200,
    "label": "{tz=}",
    "where": Rows((3, 4), "line"),
    "layout": Option("time_format", "%H:%M"),
}


def test_a_message_is_text_that_keeps_its_parts():
    message = Message("demo", TEMPLATE, **FIELDS)
    assert message == (
        "1,200 of '{tz=}' in lines 3, 4. Pass tz=, incomplete='skip' or time_format='%H:%M'."
    )
    assert message.rows == (3, 4)
    assert message.options == ("tz", "incomplete", "time_format")
    assert "in lines 13, 14." in message.renumbered(lambda row: row + 10)


def test_an_error_keeps_its_data_between_processes():
    error = pickle.loads(pickle.dumps(InputError("demo", TEMPLATE, **FIELDS)))
    assert isinstance(error, ValueError)
    assert str(error) == Message("demo", TEMPLATE, **FIELDS)
    assert (error.message.kind, error.message.rows) == ("demo", (3, 4))
    assert pickle.loads(pickle.dumps(message_of(error))).options == error.message.options
