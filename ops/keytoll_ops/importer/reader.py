"""Reading CSV as spreadsheets save it, and JSON Lines. No message quotes a cell."""

import csv
import io
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice

from keytoll_chassis.text import decode_text
from keytoll_contracts.support import BadRow

COLUMNS = ("email", "tier", "api_key", "key_sha256", "name", "stripe_customer_id")

_COLUMN_BY_HEADING = {re.sub("_", "", name): name for name in COLUMNS}
_DELIMITERS = ",;\t|"
_TITLE_ROWS = 30
_EDGES = re.compile(r"^[\s\ufeff\u200b-\u200f\u2060]+|[\s\ufeff\u200b-\u200f\u2060]+$")
_AS_TEXT = re.compile(r'="(.*)"')  # how an export keeps a spreadsheet from making it a number
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


class UnreadableFile(Exception):
    """The file as a whole cannot be used."""


@dataclass
class Table:
    rows: list[tuple[int, dict[str, str]]] = field(default_factory=list)  # with their lines
    bad_rows: list[BadRow] = field(default_factory=list)
    other_columns: set[str] = field(default_factory=set)

    def refuse(self, line: int, cause: str) -> None:
        self.bad_rows.append(BadRow(line=line, cause=cause))


def read(raw: bytes, encoding: str | None) -> Table:
    if raw.startswith(_WORKBOOKS):
        raise UnreadableFile("This is a workbook or an archive. Save the sheet as CSV UTF-8.")
    text = _decode(raw, encoding).lstrip("\ufeff").rstrip("\x1a\0")
    if not text.strip():
        raise UnreadableFile("The file is empty.")
    if re.match(r"\s*\[\s*[{\]]", text):
        raise UnreadableFile("This is one JSON array. Write an object to a line: jq -c '.[]'")
    return _json_lines(text) if text.lstrip().startswith("{") else _csv(text)


def _decode(raw: bytes, encoding: str | None) -> str:
    try:
        if encoding:
            return raw.decode(encoding)
        wide = raw.startswith((b"\xff\xfe", b"\xfe\xff")) or b"\0" in raw[:2]
        # A code page cannot be told from its bytes, and a wrong guess would garble names.
        return decode_text(raw) if wide else raw.decode()
    except LookupError:
        raise UnreadableFile("--encoding names no encoding. One that does is cp1252.") from None
    except UnicodeDecodeError as error:
        line = len((raw[: error.start] + b".").splitlines())
        raise UnreadableFile(
            f"Line {line} is not in {encoding or error.encoding.upper()}. Save the file as "
            "CSV UTF-8, or name its encoding, as in --encoding cp1252."
        ) from None


def _trim(cell: str) -> str:
    cell = cell.strip() if cell.isascii() else _EDGES.sub("", cell)
    quoted = _AS_TEXT.fullmatch(cell)
    return quoted[1] if quoted else cell


def _column(heading: str) -> str | None:
    return _COLUMN_BY_HEADING.get(re.sub(r"[\W_]", "", heading.lower()))


def _json_lines(text: str) -> Table:
    table = Table()
    for line, content in enumerate(io.StringIO(text, newline=None), 1):
        content = _trim(content)
        if not content:
            continue
        try:
            # Numbers stay as they are written, since a key may be all digits.
            parsed = json.loads(content, parse_int=str, parse_float=str)
        except (ValueError, RecursionError):
            parsed = None
        if not isinstance(parsed, dict):
            table.refuse(line, "It is not a JSON object on one line.")
            continue
        table.other_columns.update(name for name in parsed if not _column(name))
        cells = {column: v for k, v in parsed.items() if (column := _column(k)) and v is not None}
        if not_strings := [name for name, value in cells.items() if not isinstance(value, str)]:
            table.refuse(line, f"{not_strings[0]} must be a string.")
        else:
            table.rows.append((line, {name: _trim(value) for name, value in cells.items()}))
    return table


def _records(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each record that is not blank, and the line on which it begins."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for record in reader:
            cells = [_trim(cell) for cell in record]
            if any(cells):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise UnreadableFile(f"Line {line} opens a quotation mark that is never closed.") from None


def _find_header(text: str) -> tuple[str, int, list[str]]:
    for delimiter in _DELIMITERS:
        for line, cells in islice(_records(text[:100_000], delimiter), _TITLE_ROWS):
            if "email" in map(_column, cells) and len(cells) > 1:
                return delimiter, line, cells
    raise UnreadableFile("There is no header row. It needs email, tier, and api_key or key_sha256.")


def _csv(text: str) -> Table:
    delimiter, header_line, headings = _find_header(text)
    columns = [_column(heading) for heading in headings]
    if twice := [name for name in COLUMNS if columns.count(name) > 1]:
        raise UnreadableFile(f"Line {header_line} has the column {twice[0]} twice.")
    for choices in (("tier",), ("api_key", "key_sha256")):
        if not set(choices) & set(columns):
            raise UnreadableFile(f"Line {header_line} has no column {' or '.join(choices)}.")
    table = Table(other_columns={h for h in headings if h and not _column(h)})
    for line, cells in _records(text, delimiter):
        if line <= header_line or cells == headings:  # files that were joined repeat the header
            continue
        row = {column: cell for column, cell in zip(columns, cells, strict=False) if column}
        if any(cells[len(columns) :]):
            table.refuse(
                line, f"It has more cells than the header. Quote any with a {delimiter!r}."
            )
        elif any("\n" in cell and "@" in cell.partition("\n")[2] for cell in cells):
            table.refuse(line, "A quotation mark is left open, and takes in the rows below.")
        else:
            table.rows.append((line, row))
    return table
