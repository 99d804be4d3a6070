"""From paths to tables: list the files, unpack each, and give it to its format's reader."""

import bz2
import gzip
import io
import lzma
import os
import re
import shutil
import zipfile
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from adhmm_sklearn.io.columns import Columns
from adhmm_sklearn.io.csv_text import read_delimited
from adhmm_sklearn.io.limits import REMEDY, check_memory, check_size
from adhmm_sklearn.io.table import Table, blanked, unpadded
from adhmm_sklearn.messages.extras import needing
from adhmm_sklearn.messages.notices import Notice, notice
from adhmm_sklearn.messages.text import InputError, Message, message_of, some

# Hidden files, and what Excel, Windows and Spark leave beside the data.
_NOT_DATA = re.compile(r"\..*|~\$.*|thumbs\.db|desktop\.ini|_success|_(common_)?metadata", re.I)
_SUFFIXES = re.compile(r"(?<=.)(\.[a-z][a-z0-9]{1,6})??(\.(gz|bz2|xz|zip))?$", re.IGNORECASE)

ZIP = b"PK\x03\x04"
_BLOCK_BYTES = 2**20
_UNMEASURED_BYTES = 2**28  # what is unpacked before the whole size is known
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}


class FileFormat(NamedTuple):
    """The options that say how a file was saved."""

    encoding: str | None = None
    delimiter: str | None = None
    sheet: str | None = None
    header: bool = True
    na: frozenset[str] | None = None  # None leaves it to a known export
    strips_padding: bool = True

    def read(self, path: Path, columns: Columns, iso_times: bool) -> Table:
        """Read the wanted cells. `iso_times` says that what looks like an ISO time is one."""
        data = unpacked(path)
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise ValueError(
                "The file is an old or encrypted Excel workbook. Save it as xlsx or CSV."
            )
        if data.startswith(ZIP):
            with needing("excel"):
                import openpyxl  # noqa: F401
            from adhmm_sklearn.io.excel import read_excel

            table = read_excel(data, columns, self.sheet, self.header)
        elif data.startswith(b"PAR1"):
            with needing("parquet"):
                import pyarrow  # noqa: F401
            from adhmm_sklearn.io.parquet import read_parquet

            table = read_parquet(data, columns)
        else:
            typed = iso_times and not any(re.search(r"\d", text) for text in self.na or ())
            table = read_delimited(data, columns, self.encoding, self.delimiter, self.header, typed)
            table = unpadded(table) if self.strips_padding else table
        usual = frozenset(table.at.export.na if table.at.export else ())
        return blanked(table, usual if self.na is None else self.na)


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
        if entries and not found:
            raise ValueError(
                f"The directory {str(path)!r} holds only folders, which are not read: "
                f"{some([each.name for each in entries])}. Name those that hold the log."
            )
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


def unpacked(path: Path) -> bytes:
    """Give a file's content without its compression; a workbook stays zipped."""
    check_size(path.stat().st_size)
    check_memory(path.stat().st_size)
    data = path.read_bytes()
    if data.startswith(b"\x28\xb5\x2f\xfd"):
        raise ValueError("The file is compressed with Zstandard. Unpack it, or use gzip.")
    try:
        for magic, opener in _OPENERS.items():
            if data.startswith(magic):
                return _read_all(opener(io.BytesIO(data)))
        if not data.startswith(ZIP):
            return data
        archive = zipfile.ZipFile(io.BytesIO(data))
        check_size(size := sum(member.file_size for member in archive.infolist()))
        check_memory(2 * size)
        names = [n for n in archive.namelist() if not (n.endswith("/") or n.startswith("__MACOSX"))]
        if "[Content_Types].xml" in names:
            return data
        if len(names) == 1:
            return _read_all(archive.open(names[0]))
    except (OSError, EOFError, RuntimeError, lzma.LZMAError, zlib.error, zipfile.BadZipFile) as e:
        raise ValueError(f"The file cannot be unpacked; it may be cut short ({e}).") from None
    raise ValueError(f"The archive holds {len(names)} files ({some(names)}). Unpack the log.")


def _read_all(stream: Any) -> bytes:
    """Unpack a stream. Only its end tells its size, so a large one is measured first."""
    content = io.BytesIO()
    while block := stream.read(_BLOCK_BYTES):
        content.write(block)
        check_size(content.tell())
        if content.tell() > _UNMEASURED_BYTES:
            size = content.tell()
            while block := stream.read(_BLOCK_BYTES):
                check_size(size := size + len(block))
            check_memory(2 * size)
            stream.seek(content.tell())
            shutil.copyfileobj(stream, content, _BLOCK_BYTES)
    return content.getvalue()
