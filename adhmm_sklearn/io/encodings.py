"""Text in any encoding, as UTF-8."""

import codecs
import re

import charset_normalizer

from adhmm_sklearn.messages.notices import Notice
from adhmm_sklearn.messages.text import quote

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
# Western words have an accent or two among plain letters. Other scripts have nothing else.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|(?:[\x81-\x9f].){3}|[\x81\x8d\x8f\x90\x9d]")


def as_utf8(data: bytes, encoding: str | None) -> tuple[bytes, tuple[Notice, ...]]:
    """Recode a file by its byte-order mark, or else by `encoding`, or else by its look."""
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark))
    encoding = next(marked, encoding)
    notices: tuple[Notice, ...] = ()
    if encoding is None:
        if b"\0" not in data[:100] and _is_utf8(data):
            return data, ()
        encoding, notices = _detect(data)
    try:
        return data.decode(encoding).encode(), notices
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is unknown. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise ValueError(
            f"Line {line} is not valid {encoding}. Correct it, or pass the right encoding=."
        ) from None


def _is_utf8(data: bytes) -> bool:
    try:
        return data.isascii() or bool(data.decode())
    except UnicodeDecodeError:
        return False


def _detect(data: bytes) -> tuple[str, tuple[Notice, ...]]:
    """Accept only what is safe: a few labels seldom tell code pages apart."""
    if b"\0" in data[:100]:
        match = charset_normalizer.from_bytes(data[:4096], cp_isolation=_WIDE).best()
        return match.encoding if match else "utf-8", ()

    first = _NOT_ASCII.search(data)
    start = data.rfind(b"\n", 0, first.start() if first else 0) + 1
    lines = [line for line in data[start:][:_SAMPLE_BYTES].splitlines() if not line.isascii()]
    sample = b"\n".join(lines)
    valid = sample.decode(errors="ignore").encode()
    if 2 * len(_NOT_ASCII.findall(valid)) > len(_NOT_ASCII.findall(sample)):
        return "utf-8", ()  # but for a stray byte, whose line the decoding will name
    if _NOT_WESTERN.search(sample):
        match = charset_normalizer.from_bytes(sample).best()
        guess = f" It may be encoding={match.encoding!r}." if match else ""
        raise ValueError(
            f"The file is neither UTF-8 nor Western European text. Pass its encoding=.{guess}"
        )
    example = quote(sample.partition(b"\n")[0].decode("cp1252"))
    message = (
        f"The file is not UTF-8 and was read as Windows-1252, as in {example}. "
        "If labels look wrong, pass encoding=."
    )
    return "cp1252", (Notice("encoding", message),)
