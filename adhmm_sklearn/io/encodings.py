"""Text in any encoding, as UTF-8."""

import codecs
import re

import charset_normalizer

from adhmm_sklearn.io.limits import check_memory
from adhmm_sklearn.messages.errors import InputError
from adhmm_sklearn.messages.notices import Notice, notice
from adhmm_sklearn.messages.text import Option, Rows, quote

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_WIDE = ["utf_16_le", "utf_16_be", "utf_32_le", "utf_32_be"]
_SAMPLE_BYTES = 2**16
_NOT_ASCII = re.compile(rb"[\x80-\xff]")
# Runs of non-ASCII bytes, which Western words lack, and the bytes that Windows-1252 leaves unused.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|(?:[\x81-\x9f].){3}|[\x81\x8d\x8f\x90\x9d]")


def as_utf8(data: bytes, encoding: str | None) -> tuple[bytes, tuple[Notice, ...]]:
    """Recode a file by its byte-order mark, or else by `encoding`, or else by detection."""
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark))
    encoding = next(marked, encoding)
    notices: tuple[Notice, ...] = ()
    # Valid UTF-8 needs no work. Zero bytes suggest UTF-16.
    if encoding in (None, "utf-8") and b"\0" not in data[:100] and _is_utf8(data):
        return data, ()
    if encoding is None:
        encoding, notices = _detect(data)
    check_memory(4 * len(data))
    try:
        return data.decode(encoding).encode(), notices
    except LookupError:
        text = "{encoding} is unknown. Try 'utf-8' or 'cp1252'."
        raise InputError("invalid_option", text, encoding=Option("encoding", encoding)) from None
    except UnicodeError as error:
        line = Rows((data.count(b"\n", 0, getattr(error, "start", 0)) + 1,), "Line")
        text = "{line} is not valid {name}. Correct it, or pass the right {encoding=}."
        raise InputError("encoding", text, line=line, name=encoding) from None


def _is_utf8(data: bytes) -> bool:
    """Decode a block at a time, since the whole text could take four times the file's size."""
    blocks = (data[i : i + _SAMPLE_BYTES] for i in range(0, len(data), _SAMPLE_BYTES))
    try:
        return data.isascii() or all(codecs.iterdecode(blocks, "utf-8"))
    except UnicodeDecodeError:
        return False


def _detect(data: bytes) -> tuple[str, tuple[Notice, ...]]:
    """Tell UTF-8, -16, -32 and Windows-1252 apart. A few labels are too little to detect others."""
    if b"\0" in data[:100]:
        match = charset_normalizer.from_bytes(data[:4096], cp_isolation=_WIDE).best()
        return match.encoding if match else "utf-8", ()

    first = _NOT_ASCII.search(data)
    start = data.rfind(b"\n", 0, first.start() if first else 0) + 1
    lines = [line for line in data[start:][:_SAMPLE_BYTES].splitlines() if not line.isascii()]
    sample = b"\n".join(lines)
    valid = sample.decode(errors="ignore").encode()
    if 2 * len(_NOT_ASCII.findall(valid)) > len(_NOT_ASCII.findall(sample)):
        return "utf-8", ()  # mostly valid: decoding will fail, and name the line of the bad byte
    if _NOT_WESTERN.search(sample):
        match = charset_normalizer.from_bytes(sample).best()
        text = "The file is neither UTF-8 nor Western European text. Pass its {encoding=}."
        text += " It may be {guess}." if match else ""
        raise InputError("encoding", text, guess=match and Option("encoding", match.encoding))
    text = (
        "The file is not UTF-8 and was read as Windows-1252, as in {example}. "
        "If labels look wrong, pass {encoding=}."
    )
    example = quote(sample.partition(b"\n")[0].decode("cp1252"))
    return "cp1252", (notice("encoding", text, example=example),)
