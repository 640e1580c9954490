"""Reads sales exports as spreadsheets really save them, and writes them in one plain form.

What a file shows for certain (a byte-order mark, its delimiter, its header) is detected. What it does
not (a code page, 01/02/2025, 1.234) comes from `Format`, and is never guessed. Bad data raises
`TaskTerminalError`, since a retry would read the same bytes.

A spreadsheet runs a cell such as =1+1, so such text is written as '=1+1, and read back without the mark.
"""

import codecs
import csv
import datetime as dt
import io
import re
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from decimal import Decimal
from itertools import chain, islice
from pathlib import Path
from typing import Literal, Self

from pydantic import BaseModel, Field, field_validator, model_validator

from perago_runtime import TaskTerminalError

COLUMNS = ("order_id", "date", "region", "product", "quantity", "unit_price")
DELIMITERS = ",;\t|"
HEADER_WITHIN_LINES = 20
# Text that starts with apostrophes gets a mark too, so that reading can always take exactly one off.
FORMULA = re.compile(r"['\s]*[-+=@\uff0d\uff0b\uff1d\uff20]")
CENT = Decimal("0.01")
TOO_LARGE = 10**12
# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}


class Format(BaseModel):
    """What a file cannot say about itself."""

    encoding: str = Field("utf-8", description='For files that are not UTF-8 and have no mark: "cp1252".')
    date_format: str = Field("%Y-%m-%d", description='As for strptime: "%d/%m/%Y".')
    decimal_mark: Literal[".", ","] = "."
    thousands_separator: Literal["", ",", ".", " ", "'"] = ""

    @field_validator("encoding")
    @classmethod
    def _is_known(cls, encoding: str) -> str:
        try:
            "text".encode(encoding)
        except LookupError:
            raise ValueError(f'{encoding!r} is not a text encoding; try one like "cp1252"') from None
        return encoding

    @field_validator("date_format")
    @classmethod
    def _gives_a_whole_date(cls, pattern: str) -> str:
        day = dt.datetime(2025, 11, 23, tzinfo=dt.UTC)
        try:
            whole = dt.datetime.strptime(day.strftime(pattern), pattern).date() == day.date()
        except (ValueError, re.error):
            whole = False
        if not whole:
            raise ValueError(f'{pattern!r} must give a day, a month and a year, as "%d/%m/%Y" does')
        return pattern

    @model_validator(mode="after")
    def _marks_differ(self) -> Self:
        if self.decimal_mark == self.thousands_separator:
            raise ValueError("decimal_mark and thousands_separator must differ")
        return self


@dataclass(frozen=True)
class Sale:
    """One order."""

    order_id: str
    date: dt.date
    region: str
    product: str
    quantity: int
    unit_price: Decimal
    #: The file and line that it came from.
    source: str = field(compare=False)

    @property
    def amount(self) -> Decimal:
        return self.quantity * self.unit_price


def csv_files(folder: Path) -> list[Path]:
    """The CSV files in a folder, by name. Some systems call theirs `.CSV`."""
    return sorted(file for file in folder.iterdir() if file.suffix.lower() == ".csv" and file.is_file())


def read_clean_sales(path: Path) -> Iterator[Sale]:
    """Everything that `sales.clean` wrote."""
    for file in csv_files(path / "clean"):
        yield from read_sales(file, Format())


def read_sales(file: Path, form: Format) -> Iterator[Sale]:
    """The orders in one file. Other columns, blank rows and a title above the header are passed over."""
    name = f"{file.parent.name}/{file.name}"
    lines = io.StringIO(_decode(file.read_bytes(), form.encoding, name), newline=None).readlines()
    start, delimiter, header = _find_header(lines, name)
    for line, cells in _rows(lines, start, delimiter, name):
        # Joining exports end to end repeats their header.
        if not any(cells) or _column_names(cells) == header:
            continue
        where = f"{name}, line {line}"
        if len(cells) < len(header) or any(cells[len(header) :]):
            raise TaskTerminalError(
                f"{where}: {_shown(lines[line - 1])} does not fit the header's {len(header)} columns. "
                f"Give one value for each, and quote any that holds {delimiter!r}."
            )
        yield _sale(dict(zip(header, cells, strict=False)), form, where)


def write_csv(file: Path, header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    """Write the same bytes on every machine, so that an unchanged file is not published again."""
    file.parent.mkdir(parents=True, exist_ok=True)
    with file.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerows(map(_marked, row) for row in chain([header], rows))


def _marked(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and FORMULA.match(cell) else cell


def _unmarked(cell: str) -> str:
    return cell.removeprefix("'") if FORMULA.match(cell) else cell


def _decode(data: bytes, fallback: str, name: str) -> str:
    marked = [encoding for encoding, marks in BYTE_ORDER_MARKS.items() if data.startswith(marks)]
    # UTF-8 goes before the fallback, which would garble it without complaint.
    for encoding in marked[:1] or ["utf-8", fallback]:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError as error:
            line = error.object[: error.start].decode(encoding, "replace").count("\n") + 1
            problem = f"line {line}: {error.object[error.start : error.end]!r} is not {encoding} text"
            continue
        if "\0" not in text:
            return text
        line = text.count("\n", 0, text.index("\0")) + 1
        problem = f"line {line}: a zero byte is not CSV text"
    raise TaskTerminalError(
        f"{name}, {problem}. Save the file as CSV in UTF-8, or set the parameter encoding, "
        'such as "cp1252" or "utf-16-le".'
    )


def _find_header(lines: list[str], name: str) -> tuple[int, str, list[str]]:
    """The header's line number, the delimiter, and the column names."""
    candidates = [
        (number, delimiter, _column_names(re.split(re.escape(delimiter), line)))
        for number, line in enumerate(lines[:HEADER_WITHIN_LINES], start=1)
        for delimiter in DELIMITERS
        if line.strip()
    ]
    if not candidates:
        raise TaskTerminalError(f"{name} is empty. Export it again with its header, or remove it.")
    number, delimiter, _ = max(candidates, key=lambda candidate: len(set(candidate[2]) & set(COLUMNS)))
    # Splitting was enough to find it, but a quoted name may hold the delimiter.
    header = _column_names(next(_rows(lines, number - 1, delimiter, name))[1])
    if wrong := [column for column in COLUMNS if header.count(column) != 1]:
        raise TaskTerminalError(
            f"{name}, line {number}: the header {_shown(lines[number - 1])} must name "
            f"{', '.join(wrong)} exactly once. Add or rename columns."
        )
    return number, delimiter, header


def _column_names(cells: list[str]) -> list[str]:
    names = ["_".join(re.findall(r"[^\W_]+", cell)).lower() for cell in cells]
    while names and not names[-1]:
        names.pop()
    return names


def _rows(lines: list[str], start: int, delimiter: str, name: str) -> Iterator[tuple[int, list[str]]]:
    """The rows after line `start`, each with the number of the line on which it begins."""
    rest = (line.rstrip(" \n") + "\n" for line in islice(lines, start, None))
    reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = start + 1
    try:
        for cells in reader:
            yield line, [_unmarked(_tidy(cell)) for cell in cells]
            line = start + reader.line_num + 1
    except csv.Error as error:
        raise TaskTerminalError(
            f"{name}, line {line}: {_shown(lines[line - 1])} is not valid CSV ({error}). "
            "Close each quote, and double any quote inside a value."
        ) from None


def _tidy(cell: str) -> str:
    """Make values that look alike equal: one form of each accent, single spaces, nothing invisible."""
    return " ".join(unicodedata.normalize("NFC", re.sub("[\u200b\ufeff]", "", cell)).split())


def _sale(row: dict[str, str], form: Format, where: str) -> Sale:
    def bad(column: str, problem: str) -> TaskTerminalError:
        return TaskTerminalError(f"{where}: {column} {_shown(row[column])} {problem}")

    def number(column: str) -> Decimal:
        if (value := _number(row[column], form)) is None:
            raise bad(
                column,
                f"is not a number like 1{form.thousands_separator}234{form.decimal_mark}50, with at most two "
                "decimals. Correct it, or set the parameters decimal_mark and thousands_separator.",
            )
        return value

    for column in COLUMNS:
        if not row[column]:
            raise bad(column, "is empty. Fill it in, or remove the row.")
    try:
        date = dt.datetime.strptime(row["date"], form.date_format).date()
    except ValueError:
        fix = 'Correct it, or set the parameter date_format, such as "%d/%m/%Y" or "%m/%d/%Y".'
        raise bad("date", f"is not a date in the form {form.date_format}. {fix}") from None
    if (quantity := number("quantity")) != int(quantity):
        raise bad("quantity", "is not a whole number. Correct it.")
    price = number("unit_price").quantize(CENT)
    # Regions are grouped on, so "south", "South." and its full-width form must all be one.
    region = unicodedata.normalize("NFKC", row["region"]).upper().rstrip(".")
    return Sale(row["order_id"], date, region, row["product"], int(quantity), price, where)


def _number(text: str, form: Format) -> Decimal | None:
    separator, mark = re.escape(form.thousands_separator), re.escape(form.decimal_mark)
    plain = rf"(\d+({mark}\d+)?|{mark}\d+)([eE][+-]?\d{{1,3}})?"
    grouped = rf"\d{{1,3}}({separator}\d{{3}}){{1,3}}({mark}\d+)?"
    # 18.500 may come from a place where it means 18500, so it is refused and not misread.
    ambiguous = rf"[+-]?(?!0)\d{{1,3}}{mark}\d{{3}}"
    if not re.fullmatch(rf"[+-]?({plain}|{grouped})", text) or re.fullmatch(ambiguous, text):
        return None
    value = Decimal(text.replace(form.thousands_separator, "").replace(form.decimal_mark, "."))
    return value if abs(value) < TOO_LARGE and value == value.quantize(CENT) else None


def _shown(text: str) -> str:
    text = text.strip()
    return repr(text if len(text) <= 80 else f"{text[:77]}...")
