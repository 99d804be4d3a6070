"""The columns that are wanted, and where a header has them."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple
from unicodedata import normalize

from adhmm_sklearn.io.exports import Export
from adhmm_sklearn.messages.text import InputError, Option, invalid_option, quote, some

TIMES = ("time", "start", "end")
LABELS = ("subject", "place")
CODES = (*LABELS, "tag", "receiver")  # the labels of any table
COORDINATES = ("latitude", "longitude")
Filter = tuple[tuple[Any, frozenset[str]], ...]  # columns, each with the values that keep a row
_EXPLAINED = {
    "deployment": "subject",
    "study": "subject",
    "correction": "time",
    "corrected": "time",
}


class Header:
    """A row of names, in which one is found exactly or else whatever its case and spacing."""

    def __init__(self, names: Sequence[Any]) -> None:
        self.names = names
        self._loosely = defaultdict(list)
        for position, name in enumerate(names):
            self._loosely[normalized(name)].append(position)

    def find(self, name: Any) -> list[int]:
        """Give the positions of the columns with a name."""
        exact = [i for i, cell in enumerate(self.names) if cell == name]
        return exact or self._loosely.get(normalized(name), [])

    def export_among(self, exports: Sequence[Export]) -> Export | None:
        """Give the first export whose columns it has."""
        fitting = (e for e in exports if all(map(self.find, (*e.columns.values(), *e.marks))))
        return next(fitting, None)


class Positions(NamedTuple):
    """Where the wanted columns stand in a header."""

    of: dict[str, list[int]]  # by option, and under "where", "flag", "rest" and a detail's role
    kept: tuple[frozenset[str], ...] = ()  # the values of each of the filter's columns
    export: Export | None = None
    from_export: tuple[str, ...] = ()  # the options that it filled in

    def under(self, *options: str) -> list[int]:
        """List the columns of some options, or of all, each once."""
        return list(dict.fromkeys(i for o in options or self.of for i in self.of.get(o, ())))

    @property
    def labels(self) -> list[int]:
        """The columns that hold neither times nor coordinates, and so repeat a few texts."""
        return [i for o in self.of if o not in TIMES + COORDINATES for i in self.of[o]]


class Columns(NamedTuple):
    """The names of the wanted columns by option, which is also a column's default name."""

    wanted: dict[str, tuple[Any, ...]]
    optional: tuple[str, ...] = ("subject",)  # may be absent, unless another name was given
    in_file: bool = False  # where 3 is also the third column, and "a,b" also two columns
    where: Filter = ()
    exports: tuple[Export, ...] = ()
    keeps_rest: bool = False  # whether all further columns are wanted too

    @classmethod
    def named(cls, in_file: bool = False, **names: Any) -> "Columns":
        """Check the user's options. None asks for no column."""
        wanted = {}
        for option, name in names.items():
            if name is None:
                continue
            several = isinstance(name, list | tuple) and (in_file or option in TIMES)
            wanted[option] = tuple(name) if several else (name,)
            _check_number(option, wanted[option])
        return cls(wanted, in_file=in_file)

    @property
    def needed(self) -> list[Any]:
        """The names that a header must have."""
        return [
            n for option, names in self.wanted.items() if option not in self.optional for n in names
        ]

    def count_in(self, row: Sequence[Any]) -> int:
        """Count the wanted columns that a row names."""
        header = Header(row)
        return sum(bool(header.find(name)) for names in self.wanted.values() for name in names)

    def naming_cells(self, row: Sequence[Any]) -> list[Any]:
        """Give the cells that name the needed columns, or none if the row lacks one of them."""
        header = Header(row)
        cells = []
        for option, names in self._completed(header)[0].items():
            for name in () if option in self.optional else self._split(names, header):
                if not (found := header.find(name)) and not self._is_number(name):
                    return []
                cells += [row[i] for i in found]
        return cells

    def positions(self, names: Sequence[Any]) -> Positions:
        """Find each wanted column in a header."""
        header = Header(names)
        wanted, export, from_export = self._completed(header)
        of = {}
        for option in sorted(wanted, key=lambda option: option == "subject"):
            given = self._split(wanted[option], header)
            if option not in self.optional or given != (option,) or header.find(option):
                _check_number(option, given)
                of[option] = [self._position(option, name, header) for name in given]
        for option in {"tag", "receiver"} & of.keys():
            # Nobody asked for it, and its column is the subject's or the place's.
            if wanted[option] == (option,) and sum(of[option][0] in own for own in of.values()) > 1:
                del of[option]
        _check_distinct(of, names)
        where = self.where
        tested = [self._position("where", name, header) for name, _ in where]
        # The user's test of a column replaces the export's. It once replaced that of any column.
        if export and export.kinds and 0 not in tested and not (export.is_from_0_2 and where):
            where, tested = (*where, (1, frozenset(export.kinds))), [*tested, 0]
        if where:
            of["where"] = tested
        if export and export.flag and (flag := header.find(export.flag)) and flag[0] not in tested:
            of["flag"] = flag[:1]
        for role, name in export.details if export else ():
            # They explain the export's own choice of column. The user's test replaces its own.
            explained = _EXPLAINED.get(role)
            is_chosen = explained is None or explained in from_export
            found = header.find(name)[:1]
            if is_chosen and found and not (role == "ambiguity" and found[0] in tested):
                of.setdefault(role, found)
        if self.keeps_rest:
            used = {i for own in of.values() for i in own}
            rest = [name for i, name in enumerate(names) if i not in used and str(name).strip()]
            of["rest"] = [self._position("columns", name, header) for name in rest]
        return Positions(of, tuple(values for _, values in where), export, from_export)

    def _completed(self, header: Header) -> tuple[dict[str, Any], Export | None, tuple[str, ...]]:
        """Let a recognised export name the columns that the user and the header leave open."""
        if (export := header.export_among(self.exports)) is None:
            return self.wanted, None, ()
        marks = set(map(normalized, export.marks))
        left_open = {o: (name,) for o, name in export.columns.items() if self.wanted.get(o) == (o,)}
        filled = {o: name for o, name in left_open.items() if o in marks or not header.find(o)}
        if export.yields_to_names and next(iter(export.columns)) not in filled:
            return self.wanted, export, ()
        # A program that names its own time and place gets the three columns that it expects.
        is_open = all(
            self.wanted.get(o) == (o,) or o not in (*self.wanted, *self.optional)
            for o in COORDINATES
        )
        has_grid = "place" not in self.wanted and "latitude" in self.wanted
        is_asked = filled.keys() - {"subject"} or (has_grid and not export.is_from_0_2)
        if export.time_wins:
            filled = {o: name for o, name in left_open.items() if o in filled or o == "time"}
        if is_asked and is_open and all(map(header.find, export.coordinates)):
            filled |= {o: (name,) for o, name in zip(COORDINATES, export.coordinates, strict=False)}
        return self.wanted | filled, export, tuple(filled)

    def _split(self, names: tuple[Any, ...], header: Header) -> tuple[Any, ...]:
        if self.in_file and len(names) == 1 and not header.find(names[0]):
            parts = split_names(names[0])
            if all(header.find(part) or self._is_number(part) for part in parts):
                return parts
        return names

    def _is_number(self, name: Any) -> bool:
        return self.in_file and column_number(name) is not None

    def _position(self, option: str, name: Any, header: Header) -> int:
        found = header.find(name)
        if len(found) > 1:
            text = "{n} columns are named {name}. Rename all but one"
            text += ", or give its number to {by}." if self.in_file else "."
            raise InputError("column", text, n=len(found), name=quote(name), by=Option(option))
        if found:
            return found[0]
        if self.in_file and (number := column_number(name)) and number <= len(header.names):
            return number - 1
        text = "There is no column {name}; the columns are {all}. Name the right one with {by}"
        if option == "place" and {"time", "latitude"} <= self._completed(header)[0].keys():
            text += ", or make places of the coordinates with {grid='500m'}"
        fields: dict[str, Any] = {"name": quote(name), "all": some(header.names, 40)}
        raise InputError("column", text + ".", by=Option(option), **fields)


def normalized(name: Any) -> str:
    """Drop what does not tell two names of columns apart."""
    return " ".join(
        normalize("NFKC", str(name)).replace("_", " ").lstrip("\ufeff").casefold().split()
    )


def column_number(name: Any) -> int | None:
    """Give the number, from 1, that a name may stand for."""
    text = str(name).strip()
    return int(text) or None if text.isascii() and text.isdigit() and len(text) < 7 else None


def split_names(name: Any) -> tuple[Any, ...]:
    """Give the names that "a,b" may stand for."""
    return tuple(part.strip() for part in name.split(",")) if isinstance(name, str) else (name,)


def _check_number(option: str, names: tuple[Any, ...]) -> None:
    if option in TIMES and len(names) not in (1, 2):
        raise invalid_option(option, "one column's name, or those of a date and a time", names)
    if not names or (len(names) > 1 and option not in TIMES + CODES):
        raise invalid_option(option, "one column's name", names)


def _check_distinct(of: dict[str, list[int]], names: Sequence[Any]) -> None:
    owners: dict[int, str] = {}
    for option, positions in of.items():
        # A start and an end may share their date, and a place may be named by its coordinates.
        own = positions[-1:] if option == "end" else [] if option in COORDINATES else positions
        for position in own:
            if position in owners:
                a, b, name = Option(owners[position]), Option(option), quote(names[position])
                text = "{a} and {b} must name different columns, and both name {name}."
                raise InputError("same_column", text, a=a, b=b, name=name)
            owners[position] = option
    if "latitude" in of and of["latitude"] == of.get("longitude"):
        raise InputError("same_column", "{latitude=} and {longitude=} must name different columns.")
