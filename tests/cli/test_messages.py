import pytest

from adhmm_sklearn.cli.messages import with_flags


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Pass source_tz='UTC' or subject=None.", "Pass --source-tz UTC or --no-subject."),
        ("Try time_format='%d %H'.", "Try --time-format '%d %H'."),
        ("Try time=('date', 'time').", "Try --date COL --time COL."),
        ("The log's 'a step=1' needs step=.", "The log's 'a step=1' needs --step."),
        ("Two\nlines \x1b[0m", r"Two lines \x1b[0m"),
    ],
)
def test_keywords_become_flags_but_not_in_the_users_text(message, expected):
    assert with_flags(message) == expected
