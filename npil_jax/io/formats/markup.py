"""Parse XML safely, and take the tables out of the XML and HTML files that portals name .xls."""

import re
from contextlib import suppress
from html.parser import HTMLParser
from xml.etree.ElementTree import Element, TreeBuilder
from xml.sax import ContentHandler, SAXParseException
from xml.sax.xmlreader import AttributesImpl

from defusedxml import DefusedXmlException

from npil_jax.errors import InputError
from npil_jax.io.numbers import with_evident_point

Sheet = list[list[str]]

# Real exports of readings nest about ten deep.
MAX_DEPTH = 64
# A span or an index adds cells that take no room in the file, so their number is bounded.
_MAX_WIDTH, _MAX_UNWRITTEN = 16_384, 5_000_000
# A span repeats its cell's text, so that is bounded too.
_MAX_PIECES, _MAX_TEXT = 50, 1000
_TOO_WIDE = "The table claims far more cells than it holds, like a bomb: save it as CSV."


def parse_xml(text: str) -> Element:
    """Return the root of an XML document, with tags and attributes stripped of their namespace prefixes."""
    from defusedxml.expatreader import create_parser  # It is slow to import, and seldom needed.

    builder = _Builder()
    parser = create_parser(forbid_dtd=True)
    parser.setContentHandler(builder)
    try:
        # A document type that declares nothing is harmless, and the file that it names is never fetched.
        parser.feed(re.sub(r"<!DOCTYPE[^\[<>]*>", "", text.lstrip(), count=1))
        parser.close()
    except DefusedXmlException:
        raise InputError(
            "The XML declares entities (a DOCTYPE), which can exhaust memory or read other files, so it is "
            "not read."
        ) from None
    except SAXParseException as error:
        raise InputError(
            f"The XML is cut short or damaged in line {error.getLineNumber()} ({error.getMessage()}): "
            "fetch it again."
        ) from None
    return builder.tree.close()


class _Builder(ContentHandler):
    def __init__(self) -> None:
        super().__init__()
        self.tree, self._depth = TreeBuilder(), 0

    def startElement(self, name: str, attrs: AttributesImpl) -> None:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise InputError(f"The XML is nested over {MAX_DEPTH} deep, which no export of readings is.")
        self.tree.start(_local(name), {_local(key): value for key, value in attrs.items()})

    def endElement(self, name: str) -> None:
        self._depth -= 1
        self.tree.end(_local(name))

    def characters(self, content: str) -> None:
        self.tree.data(content)


def _local(name: str) -> str:
    return name.rpartition(":")[2]


def xml_sheets(workbook: Element) -> dict[str, Sheet]:
    """Return the sheets of an XML Spreadsheet 2003."""
    sheets, unwritten = {}, 0
    for number, sheet in enumerate(workbook.findall("Worksheet"), 1):
        rows: Sheet = []
        for cells in sheet.iterfind("Table/Row"):
            row: list[str] = []
            for cell in cells.findall("Cell"):
                row += [""] * (_count(cell.get("Index")) - 1 - len(row))
                row += [_cell_text(cell.find("Data")), *[""] * _count(cell.get("MergeAcross"))]
                if len(row) > _MAX_WIDTH:
                    raise InputError(_TOO_WIDE)
            rows.append(row)
            if (unwritten := unwritten + len(row) - len(cells)) > _MAX_UNWRITTEN:
                raise InputError(_TOO_WIDE)
        sheets[sheet.get("Name", str(number))] = _even(rows)
    return sheets


def _cell_text(data: Element | None) -> str:
    if data is None:
        return ""
    text = "".join(data.itertext()).strip()
    if data.get("Type") == "DateTime":  # A time of day is stored on day 0, and 24:00 on day 1.
        return re.sub(r"^1899-12-31T|\.000$", "", text.replace("1900-01-01T00:", "24:")).replace("T", " ")
    return with_evident_point(text) if data.get("Type") == "Number" else text


def _count(text: str | None) -> int:
    return min(int(text), _MAX_WIDTH + 1) if text and re.fullmatch(r"[0-9]{1,9}", text) else 0


def _even(rows: Sheet) -> Sheet:
    """Return rows of one width, as a spreadsheet shows them."""
    width = max(map(len, rows), default=0)
    if width * len(rows) - sum(map(len, rows)) > _MAX_UNWRITTEN:
        raise InputError(_TOO_WIDE)
    return [row + [""] * (width - len(row)) for row in rows]


def html_tables(text: str) -> dict[str, Sheet]:
    """Return the tables of an HTML page, named "1", "2" and so on."""
    parser = _TableCollector()
    with suppress(AssertionError):  # The parser's answer to a broken declaration.
        parser.feed(text)
    if parser.open:
        raise InputError("The HTML page is cut short or damaged within a table: fetch it again.")
    if not parser.tables:
        raise InputError(
            "It is an HTML page with no table, perhaps a portal's login page: download the readings again."
        )
    return {str(number): _even(table.texts()) for number, table in enumerate(parser.tables, 1)}


class _HtmlTable:
    """The cells of an HTML table so far, each as its pieces of text."""

    def __init__(self) -> None:
        self.rows: list[list[list[str]]] = []
        self.cell: list[str] = []
        self._spans: dict[int, tuple[int, list[str]]] = {}  # By column: its last row, and the cell.

    def add_cell(self, columns: int, rows: int) -> int:
        """Open a cell, and return how many places it adds besides its own."""
        if not self.rows:
            self.rows.append([])
        row, before = self.rows[-1], len(self.rows[-1])
        while (span := self._spans.get(len(row))) and span[0] >= len(self.rows):
            row.append(span[1])  # A date may stand beside all of its day's rows.
        self.cell = []
        places = [self.cell, *[[]] * (columns - 1)]
        if rows > 1:
            self._spans |= {len(row) + at: (len(self.rows) + rows - 1, one) for at, one in enumerate(places)}
        row += places
        return len(row) - before - 1

    def texts(self) -> Sheet:
        """Return each cell's text."""
        return [
            [" ".join("".join(cell[:_MAX_PIECES])[:_MAX_TEXT].split()) for cell in row] for row in self.rows
        ]


class _TableCollector(HTMLParser):
    def __init__(self) -> None:
        super().__init__()
        self.tables: list[_HtmlTable] = []
        self.open: list[_HtmlTable] = []
        self._unwritten = 0

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag == "table":
            if len(self.open) >= MAX_DEPTH:
                raise InputError(f"The HTML is nested over {MAX_DEPTH} deep, which no export of readings is.")
            self.tables.append(_HtmlTable())
            self.open.append(self.tables[-1])
        elif self.open and tag == "tr":
            self.open[-1].rows.append([])
        elif self.open and tag in ("td", "th"):
            spans = (_count(dict(attrs).get(name)) for name in ("colspan", "rowspan"))
            self._unwritten += self.open[-1].add_cell(*spans)
            if self._unwritten > _MAX_UNWRITTEN:
                raise InputError(_TOO_WIDE)
        elif tag == "br":
            self.handle_data(" ")
        elif self.open and tag == "sup" and "".join(self.open[-1].cell[-1:])[-1:].isdigit():
            self.handle_data("^")  # A footnote's mark must not become the number's last digit.

    def handle_endtag(self, tag: str) -> None:
        if self.open and tag == "table":
            self.open.pop()
        elif self.open and tag in ("td", "th", "tr"):
            self.open[-1].cell = []

    def handle_data(self, data: str) -> None:
        if self.open:
            self.open[-1].cell.append(data[:_MAX_TEXT])
