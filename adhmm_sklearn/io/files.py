"""Open a local file as what its content, not its name, says it is."""

import bz2
import gzip
import importlib
import io
import lzma
import os
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from adhmm_sklearn.io.delimited import HEADER_LINES, read_delimited
from adhmm_sklearn.io.table import Columns, Table
from adhmm_sklearn.messages.text import some

MAX_FILE_BYTES = 4 * 2**30
_BLOCK_BYTES = 2**24
_ZIP = b"PK\x03\x04"
_COMPRESSIONS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook. Save it as xlsx or CSV",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard. Unpack it, or use gzip",
}


def read_table(
    path: str | os.PathLike[str],
    columns: Columns,
    encoding: str | None,
    delimiter: str | None,
    sheet: str | None,
    iso_times: bool,
) -> Table:
    """Read the wanted columns of delimited text, a Parquet file or a workbook."""
    if not isinstance(path, str | os.PathLike) or "://" in str(path):
        raise ValueError("path must be the path of a local file. Download or save the log first.")
    data = _unpack(Path(path).expanduser())
    for magic, what in _UNSUPPORTED.items():
        if data.startswith(magic):
            raise ValueError(f"The file is {what}.")
    if data.startswith(_ZIP):
        return _read_workbook(data, columns, sheet)
    if data.startswith(b"PAR1"):
        return _read_parquet(data, columns)
    return read_delimited(data, columns, encoding, delimiter, iso_times)


def _unpack(path: Path) -> bytes:
    """Give a file's content without its compression; a workbook stays zipped."""
    _check_size(path.stat().st_size)
    data = path.read_bytes()
    try:
        for magic, opener in _COMPRESSIONS.items():
            if data.startswith(magic):
                return _read_all(opener(io.BytesIO(data)))
        if data.startswith(_ZIP):
            archive = zipfile.ZipFile(io.BytesIO(data))
            _check_size(sum(member.file_size for member in archive.infolist()))
            if "[Content_Types].xml" not in archive.namelist():
                return archive.read(_sole_member(archive))
    except (OSError, EOFError, RuntimeError, lzma.LZMAError, zlib.error, zipfile.BadZipFile) as e:
        raise ValueError(f"The file cannot be unpacked; it may be cut short ({e}).") from None
    return data


def _read_all(stream: Any) -> bytes:
    content = io.BytesIO()
    with stream:
        while block := stream.read(_BLOCK_BYTES):
            _check_size(content.tell() + len(block))
            content.write(block)
    return content.getvalue()


def _sole_member(archive: zipfile.ZipFile) -> str:
    names = [n for n in archive.namelist() if not (n.endswith("/") or n.startswith("__MACOSX"))]
    if len(names) != 1:
        raise ValueError(f"The archive holds {len(names)} files ({some(names)}). Unpack the log.")
    return names[0]


def _check_size(n_bytes: int) -> None:
    if n_bytes > MAX_FILE_BYTES:
        raise ValueError(
            f"The file holds more than the limit of {MAX_FILE_BYTES:,} bytes. Divide it by "
            "subject, or save only its subject, time and place as Parquet."
        )


def _require(module: str, kind: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise ImportError(f"Reading {kind} needs {package}: pip install {package}") from None


def _read_parquet(data: bytes, columns: Columns) -> Table:
    arrow, parquet = _require("pyarrow", "Parquet"), _require("pyarrow.parquet", "Parquet")
    try:
        file = parquet.ParquetFile(io.BytesIO(data))
        header = file.schema_arrow.names
        names = [header[i] for i in columns.positions(header)]
        # As floats, large whole numbers beside an empty cell would run together.
        frame = file.read(names).to_pandas(integer_object_nulls=True, ignore_metadata=True)
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"The Parquet file is damaged or cut short ({error}).") from None
    return Table(header, [frame[name] for name in names])


def _read_workbook(data: bytes, columns: Columns, sheet: str | None) -> Table:
    _require("openpyxl", "xlsx")
    try:
        with pd.ExcelFile(io.BytesIO(data), engine="openpyxl") as book:
            names = book.sheet_names
            sheets = {
                name: pd.read_excel(book, name, header=None, dtype=object, na_filter=False)
                for name in names
                if sheet in (None, name)
            }
    except Exception as error:  # openpyxl passes on whatever its XML and zip readers raise
        raise ValueError(f"The file is not a readable xlsx workbook ({error}).") from error
    if not sheets:
        raise ValueError(f"sheet={sheet!r} is not in the workbook, which has {some(names, 40)}.")

    headers = {name: _header_row(cells, columns) for name, cells in sheets.items()}
    logs = [name for name, (_, header) in headers.items() if columns.are_in(header)]
    if len(logs) > 1:
        raise ValueError(f"The sheets {some(logs)} all hold a log. Choose one with sheet=.")
    name = logs[0] if logs else max(headers, key=lambda name: len(headers[name][1]))
    row, header = headers[name]
    positions = columns.positions(header)
    cells = sheets[name].iloc[row + 1 :]
    cells = cells[(cells != "").any(axis=1)]
    return Table(header, [cells[i] for i in positions], np.asarray(cells.index) + 1)


def _header_row(cells: pd.DataFrame, columns: Columns) -> tuple[int, list[Any]]:
    """Find the first row that names the wanted columns or, for a message, the fullest."""
    rows = enumerate(cells.head(HEADER_LINES).to_numpy().tolist())
    return max(
        rows,
        key=lambda row: np.inf if columns.are_in(row[1]) else sum(cell != "" for cell in row[1]),
        default=(0, []),
    )
