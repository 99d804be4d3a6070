import pickle

from adhmm_sklearn.messages.text import (
    InputError,
    Message,
    Option,
    Rows,
    invalid_option,
    message_of,
)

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


def test_inner_messages_count_and_rows_of_other_tables_do_not():
    inner = Message("demo", TEMPLATE, **FIELDS)
    outer = Message("outer", "See {row}: {inner}", row=Rows((0,), of="windows"), inner=inner)
    moved = outer.renumbered(lambda row: row + 10)
    assert moved.startswith("See row 0 of windows: 1,200 of '{tz=}' in lines 13, 14.")
    assert (moved.rows, moved.options) == ((13, 14), inner.options)


def test_an_option_that_leads_a_sentence_is_data():
    error = invalid_option("step", "a duration", "{0}")
    assert str(error) == "step must be a duration; got '{0}'."
    assert error.message.options == ("step",)
