"""From paths to tables: list the files, and give each to the reader that its content calls for."""

import os
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

from adhmm_sklearn.io.columns import Columns
from adhmm_sklearn.io.compression import ZIP, unpacked
from adhmm_sklearn.io.csv_text import read_delimited
from adhmm_sklearn.io.limits import REMEDY
from adhmm_sklearn.io.selection import blanked
from adhmm_sklearn.io.table import Table
from adhmm_sklearn.messages.errors import InputError, message_of
from adhmm_sklearn.messages.notices import Notice, notice
from adhmm_sklearn.messages.text import Message, some

# Hidden files, and what Excel, Windows and Spark leave beside the data.
_NOT_DATA = re.compile(r"\..*|~\$.*|thumbs\.db|desktop\.ini|_success|_(common_)?metadata", re.I)
_SUFFIXES = re.compile(r"(?<=.)(\.[a-z][a-z0-9]{1,6})??(\.(gz|bz2|xz|zip))?$", re.IGNORECASE)


class FileFormat(NamedTuple):
    """The options that say how a file was saved."""

    encoding: str | None = None
    delimiter: str | None = None
    sheet: str | None = None
    header: bool = True
    na: frozenset[str] = frozenset()

    def read(self, path: Path, columns: Columns, iso_times: bool) -> Table:
        """Read the wanted cells. `iso_times` says that what looks like an ISO time is one."""
        data = unpacked(path)
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise ValueError(
                "The file is an old or encrypted Excel workbook. Save it as xlsx or CSV."
            )
        if data.startswith(ZIP):
            _require("openpyxl", "xlsx")
            from adhmm_sklearn.io.excel import read_excel

            table = read_excel(data, columns, self.sheet, self.header)
        elif data.startswith(b"PAR1"):
            _require("pyarrow", "Parquet")
            from adhmm_sklearn.io.parquet import read_parquet

            table = read_parquet(data, columns)
        else:
            typed = iso_times and not any(re.search(r"\d", text) for text in self.na)
            table = read_delimited(data, columns, self.encoding, self.delimiter, self.header, typed)
        return blanked(table, self.na)


def local_path(path: Any) -> Path:
    """Check that a path is one, and not a stream or a URL."""
    if not isinstance(path, str | os.PathLike) or "://" in str(path):
        raise ValueError("path must be the path of a local file. Download or save it first.")
    return Path(path).expanduser()


def list_files(paths: Any, but: Collection[Path] = ()) -> tuple[list[Path], list[Notice]]:
    """List the files that are named, and those in the folders that are, each once."""
    files, folders, passed_over = [], [], {path.expanduser().resolve() for path in but}
    several = isinstance(paths, list | tuple | Iterator) and not hasattr(paths, "read")
    for path in map(local_path, paths if several else [paths]):
        if not path.is_dir():
            files.append(path)
            continue
        entries = [each for each in sorted(path.iterdir()) if not _NOT_DATA.fullmatch(each.name)]
        entries = [each for each in entries if each.resolve() not in passed_over]
        folders += [str(each) for each in entries if each.is_dir()]
        found = [each for each in entries if not each.is_dir()]
        if not found:
            raise ValueError(f"The directory {str(path)!r} holds no files. Name the log's.")
        files += found
    if not files:
        raise ValueError("path lists no files. Name the log's.")
    text = "The folders inside a folder are not read: {names}. Name them too if they hold logs."
    notices = [notice("subfolders", text, names=some(folders))] if folders else []
    return list({path.resolve(): path for path in files}.values()), notices


def label_of(path: Path) -> str:
    """Give a file's name without its extension and that of its compression."""
    return _SUFFIXES.sub("", path.name, count=1)


def in_file(name: str, message: str) -> Message:
    """Put the name of a file, or of several, before a message."""
    return Message(getattr(message, "kind", "file"), "In {name}: {inner}", name=name, inner=message)


@contextmanager
def reading(name: str | None) -> Iterator[None]:
    """Let the block's errors name a file, where that is needed to find the fault."""
    try:
        try:
            yield
        except MemoryError:
            text = "Reading the file takes more than the limit on memory leaves. " + REMEDY
            raise InputError("too_large", text) from None
    except ValueError as error:
        if name is None:
            raise
        raise InputError.of(in_file(name, message_of(error))) from None


def _require(package: str, kind: str) -> None:
    if find_spec(package) is None:
        raise ImportError(f"Reading {kind} needs {package}: pip install {package}")
