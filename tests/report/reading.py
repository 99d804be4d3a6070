"""Read report.html as a browser would, as far as the tests need."""

from html.parser import HTMLParser
from pathlib import Path

VOID = {"meta", "link", "img"}


class Element:
    def __init__(self, tag, attrs):
        self.tag, self.attrs, self.children = tag, dict(attrs), []

    def __iter__(self):
        for child in self.children:
            if isinstance(child, Element):
                yield child
                yield from child

    def all(self, tag):
        return [each for each in self if each.tag == tag]

    def get(self, name):
        """Give the element with that id, or None."""
        return next((each for each in self if each.attrs.get("id") == name), None)

    @property
    def raw(self):
        return "".join(each if isinstance(each, str) else each.raw for each in self.children)

    @property
    def text(self):
        return " ".join(self.raw.split())

    @property
    def rows(self):
        """The cells' text in each row but the header."""
        return [[cell.text for cell in row.all("td")] for row in self.all("tr") if row.all("td")]

    @property
    def pictures(self):
        names = {"img": "alt", "svg": "aria-label"}
        return [each.attrs[names[each.tag]] for each in self if each.tag in names]


class Parser(HTMLParser):
    def __init__(self):
        super().__init__()
        self.open = [Element("document", [])]

    def handle_starttag(self, tag, attrs):
        self.open[-1].children.append(element := Element(tag, attrs))
        if tag not in VOID:
            self.open.append(element)

    def handle_endtag(self, tag):
        assert self.open.pop().tag == tag

    def handle_data(self, data):
        self.open[-1].children.append(data)


def read_page(folder="out"):
    parser = Parser()
    parser.feed(Path(folder, "report.html").read_bytes().decode())
    (document,) = parser.open
    return document


def number(text):
    return float(text.replace(",", ""))
