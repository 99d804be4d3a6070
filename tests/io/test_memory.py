"""Small files that stand for much. Each is read, or refused, without the memory being taken."""

import bz2
import datetime as dt
import gzip
import lzma
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

from adhmm_sklearn import read_events
from adhmm_sklearn.io import csv_text, files, limits

HEADER, ROW = b"subject,time,place\n", b"a,2024-01-01 10:00:00,x\n"


@pytest.fixture
def peak():
    """Give a function for the most MiB that Python and numpy have held since the test began."""
    tracemalloc.start()
    yield lambda: tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()


@pytest.mark.slow
@pytest.mark.parametrize("own_sheet", [False, True])
def test_far_cells_in_a_workbook_cost_nothing(tmp_path, peak, own_sheet):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["subject", "time", "place"])
    book.active.append(["a", dt.datetime(2024, 1, 1), "x"])
    sheet = book.active if own_sheet else book.create_sheet()
    sheet["XFD1"] = sheet["A100000"] = 1
    book.save(tmp_path / "log.xlsx")
    assert len(read_events(tmp_path / "log.xlsx", return_notices=True)[0]) == 1
    assert peak() < 50


@pytest.mark.slow
@pytest.mark.parametrize("wide_line", [0, 1])
def test_one_wide_line_does_not_widen_the_rest(write, peak, wide_line):
    lines = [HEADER, *[ROW] * 20_000]
    lines[wide_line] = lines[wide_line][:-1] + b"," * 16_381 + b"\n"
    assert len(read_events(write(b"".join(lines)))) == 20_000
    assert peak() < 50


@pytest.mark.slow
@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
def test_a_stream_is_measured_before_it_is_kept(write, monkeypatch, request, pack):
    monkeypatch.setattr(files, "_UNMEASURED_BYTES", 2**20)
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 2**25)
    block = pack(ROW * 2**14)
    assert len(read_events(write(pack(HEADER) + block * 8))) == 2**17
    path = write(pack(HEADER) + block * 90)
    peak = request.getfixturevalue("peak")
    with pytest.raises(ValueError, match="limit of 33,554,432 bytes"):
        read_events(path)
    assert peak() < 16


def test_blank_lines_count_towards_the_limit_on_rows(write, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_ROWS", 100)
    with pytest.raises(ValueError, match="limit of 100 rows"):
        read_events(write(HEADER + ROW + b"\n" * 100))


def repeated_parquet(path, n_rows, n_groups=1, subject="a", time=None, **options):
    pa, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    zeros = np.zeros(n_rows, np.int8)
    cells = {"subject": subject, "time": time or dt.datetime(2024, 1, 1), "place": "x"}
    columns = {name: pa.DictionaryArray.from_arrays(zeros, [cell]) for name, cell in cells.items()}
    if options:
        columns = {name: column.dictionary_decode() for name, column in columns.items()}
    table = pa.table(columns)
    with parquet.ParquetWriter(path, table.schema, store_schema=False, **options) as writer:
        for _ in range(n_groups):
            writer.write_table(table)
    return path


DELTA = {"use_dictionary": False, "column_encoding": {"subject": "DELTA_BYTE_ARRAY"}}


@pytest.mark.parametrize(
    "form",
    [
        {"n_rows": 10**5, "n_groups": 2},
        {"n_rows": 10, "time": "2" * 10**6},
        {"n_rows": 30, "subject": "a" * 10**5, "use_dictionary": False},
        {"n_rows": 30, "subject": "a" * 10**5, **DELTA},
    ],
)
def test_parquet_is_held_to_the_limit_however_it_is_coded(tmp_path, monkeypatch, form):
    path = repeated_parquet(tmp_path / "log", **form)
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 10**6)
    assert path.stat().st_size < 10**6
    with pytest.raises(ValueError, match="limit of 1,000,000 bytes"):
        read_events(path)


@pytest.mark.parametrize("form", [{}, DELTA])
def test_parquet_text_is_read_in_any_coding(tmp_path, form):
    log = read_events(repeated_parquet(tmp_path / "log", 3, 2, "007", "1 Jan 2024", **form))
    assert log.to_numpy().tolist() == [["007", dt.datetime(2024, 1, 1), "x"]] * 6


def test_running_out_is_not_blamed_on_the_file(write, monkeypatch):
    def exhaust(*_):
        raise MemoryError

    monkeypatch.setattr(csv_text, "as_utf8", exhaust)
    with pytest.raises(ValueError, match="limit on memory"):
        read_events(write(HEADER + ROW))


UNDER_A_CAP = """
import resource, sys
from adhmm_sklearn import read_events
resource.setrlimit(resource.RLIMIT_AS, (2**32, 2**32))
print(len(read_events(sys.argv[1])))
try:
    read_events(sys.argv[2])
except ValueError as error:
    print(error)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_under_a_cap_a_read_that_cannot_fit_is_refused_beforehand(tmp_path):
    label = repeated_parquet(tmp_path / "label", 10**5, subject="a" * 10**6)
    rows = repeated_parquet(tmp_path / "rows", 10**6, 80)
    command = [sys.executable, "-c", UNDER_A_CAP, label, rows]
    n_rows, error = subprocess.check_output(command, text=True).splitlines()
    assert n_rows == "100000"
    assert error.startswith("Reading the file would take about")
