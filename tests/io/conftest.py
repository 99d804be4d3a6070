import pytest

from adhmm_sklearn import read_events


@pytest.fixture
def read(write):
    """Read text or a path. Give the rows as text, and the notices by kind."""

    def read(content, **options):
        path = write(content) if isinstance(content, str | bytes) else content
        log, notices = read_events(path, return_notices=True, **options)
        rows = [tuple(map(str, row)) for row in log.itertuples(index=False)]
        return rows, {notice.kind: notice for notice in notices}

    return read
