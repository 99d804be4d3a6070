"""The bytes of a local file, unpacked from gzip, bzip2, xz or zip."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from pathlib import Path
from typing import Any

from adhmm_sklearn.messages.text import some

MAX_FILE_BYTES = 4 * 2**30
ZIP = b"PK\x03\x04"
_BLOCK_BYTES = 2**24
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}


def unpacked(path: Path) -> bytes:
    """Give a file's content without its compression; a workbook stays zipped."""
    _check_size(path.stat().st_size)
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
        _check_size(sum(member.file_size for member in archive.infolist()))
        names = [n for n in archive.namelist() if not (n.endswith("/") or n.startswith("__MACOSX"))]
        if "[Content_Types].xml" in names:
            return data
        if len(names) == 1:
            return archive.read(names[0])
    except (OSError, EOFError, RuntimeError, lzma.LZMAError, zlib.error, zipfile.BadZipFile) as e:
        raise ValueError(f"The file cannot be unpacked; it may be cut short ({e}).") from None
    raise ValueError(f"The archive holds {len(names)} files ({some(names)}). Unpack the log.")


def _read_all(stream: Any) -> bytes:
    content = io.BytesIO()
    while block := stream.read(_BLOCK_BYTES):
        _check_size(content.tell() + len(block))
        content.write(block)
    return content.getvalue()


def _check_size(n_bytes: int) -> None:
    if n_bytes > MAX_FILE_BYTES:
        raise ValueError(
            f"The file holds more than the limit of {MAX_FILE_BYTES:,} bytes. Divide it by "
            "subject, or save only its subject, time and place as Parquet."
        )
