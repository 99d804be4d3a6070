"""The bytes of a local file, unpacked from gzip, bzip2, xz or zip."""

import bz2
import gzip
import io
import lzma
import shutil
import zipfile
import zlib
from pathlib import Path
from typing import Any

from adhmm_sklearn.io.limits import check_memory, check_size
from adhmm_sklearn.messages.text import some

ZIP = b"PK\x03\x04"
_BLOCK_BYTES = 2**20
_UNMEASURED_BYTES = 2**28  # what is unpacked before the whole size is known
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}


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
