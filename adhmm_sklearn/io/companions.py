"""The files that come with a log in its folder, and are no logs: notes, settings and tables."""

import csv
import re
from collections import Counter
from pathlib import Path

from adhmm_sklearn.io.columns import Header
from adhmm_sklearn.io.csv_text import as_utf8
from adhmm_sklearn.io.exports import LOG_EXPORTS, OTHER_EXPORTS, PLACE_EXPORTS, SUBJECT_EXPORTS
from adhmm_sklearn.io.files import unpacked
from adhmm_sklearn.io.layout import HEADER_LINES
from adhmm_sklearn.messages.notices import Notice, notice
from adhmm_sklearn.messages.text import Option

_NO_LOG = ("column", "no_header", "no_delimiter", "not_a_table")
_DOCUMENT = re.compile(
    r"(?<![a-z])(read[ _-]?me|licen[cs]e|citation|bibliography|references|datapackage)(?![a-z])",
    re.IGNORECASE,
)
# A name, and a value that is no more than a date, a time and a zone.
_SETTING = re.compile(
    r"""\W*[^\W\d][\w .-]*?(?<!\d\d)["']?\s*([=:])(?:\s*+[^\s=,;]++){0,3},?\s*$"""
)
_CLOCK = re.compile(r"\d[:h]\d\d")
_LIKE_A_TIME = re.compile(rf"{_CLOCK.pattern}|(?:\d\D*){{5}}")
_WORD = re.compile(r"(?<!\S)[^\W\d_]+[.,:]?(?!\S)")
_LONGEST_NOTES = 2**16


def companion(path: Path, encoding: str | None, fault: str) -> Notice | None:
    """Say why a file is left out, given the kind of its error. None means that it may be a log."""
    if _DOCUMENT.search(path.name) and fault in (*_NO_LOG, "zero_byte", "encoding"):
        return notice("no_events", "It describes the data, so it was left out.")
    if fault not in _NO_LOG:
        return None
    try:
        data = as_utf8(unpacked(path), encoding)[0]
    except ValueError:
        return None
    if b"\0" in data:
        return None
    if (told := _as_table(data)) or not _holds_no_events(data):
        return told
    return notice("no_events", "No line holds a sighting, so it was left out.")


def _as_table(data: bytes) -> Notice | None:
    """Recognise an export's table by its header."""
    lines = data[:_LONGEST_NOTES].decode(errors="ignore").splitlines()[:HEADER_LINES]
    rows = (next(csv.reader([line], delimiter=mark), []) for line in lines for mark in ",;\t")
    tables = {"subjects": SUBJECT_EXPORTS, "places": PLACE_EXPORTS, "": OTHER_EXPORTS}
    for header in (Header(row) for row in rows if len(row) > 1):
        if header.export_among(LOG_EXPORTS):  # whose rows may repeat all of a table's columns
            return None
        for option, exports in tables.items():
            if export := header.export_among(exports):
                text = "It is a table of {name} and no log, so it was left out."
                text += " To use it, pass it as {option}." * bool(option)
                return notice("no_events", text, name=export.name, option=Option(option))
    return None


def _holds_no_events(data: bytes) -> bool:
    """Tell whether no line of a text could be an event, whatever its layout."""
    if b"VEMCO DATA LOG" in data[:20]:  # Fathom describes only the records that it has
        return not re.search(rb'[\r\n]"?DET(?:_SENS)?\b', data)
    if len(data) > _LONGEST_NOTES:
        return False
    lines = [line for line in data.decode().splitlines() if line.strip()]
    names = Counter(line.partition(":")[0] for line in lines)

    def is_setting(line: str) -> bool:
        # The lines of a reader's log may start like settings, but then all with the same word.
        found = _SETTING.match(line[:200])
        return found is not None and (found[1] == "=" or names[line.partition(":")[0]] == 1)

    def is_sentence(line: str) -> bool:
        return len(_WORD.findall(line)) > 3 and not _CLOCK.search(line)

    dated = [line for line in lines if _LIKE_A_TIME.search(line) and not is_setting(line)]
    # Prose has a date or a DOI here and there, while a log has one in most lines.
    return 2 * len(dated) <= len(lines) and all(map(is_sentence, dated))
