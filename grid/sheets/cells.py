"""A CSV file, a worksheet or a data frame as rows of cells that remember where they stood."""

import csv
import io
import math
import re
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from grid.errors import InputError, suggestion
from grid.sheets import numbers
from grid.sheets.text import read_bytes, read_text

WORKBOOKS = (".xlsx", ".xlsm", ".xls")
_NONE = "\x1f"
PICKLES = (".p", ".pkl", ".pickle")
TOTALS = re.compile(r"(grand |sub)?(totals?|sums?|summe|gesamt|mean|average|min|max)\b", re.I)

UNIT = re.compile(
    r"[\[(].*[\])]|-?|[kM]?(W|var|VA)(/m\^?[2²])?|p\.?u\.?|%|s|min|h|°?C|k?m|(ohms?|Ω)(/km)?", re.I
)


@dataclass
class Sheet:
    """Rows of equal width, none of them empty. Text is trimmed, and an empty cell is ""."""

    name: str
    rows: list[list[Any]]
    lines: list[int]
    delimiter: str | None = None
    decimal: str | None = None
    key: str = ""
    """The scenario table whose keys settle what is unclear here."""

    def place(self, row: int) -> str:
        return f"{self.name}, {'line' if self.delimiter else 'row'} {self.lines[row]}"

    def part(self, start: int, stop: int) -> "Sheet":
        return replace(self, rows=self.rows[start:stop], lines=self.lines[start:stop])

    def column(self, index: int) -> list[Any]:
        return [row[index] for row in self.rows]

    @cached_property
    def mark(self) -> str:
        found = {
            cell: k
            for k, row in reversed(list(enumerate(self.rows)))
            for cell in row
            if type(cell) is str and ("," in cell or "." in cell)
        }
        if self.delimiter != ";" and not any("," in cell for cell in found):
            return self.decimal or "."
        cells = ((self.place(k), cell) for cell, k in reversed(found.items()))
        return numbers.decimal_mark(cells, self.delimiter, self.decimal, f"{self.key}.decimal")

    def numbers(self, index: int, title: str) -> np.ndarray:
        """A column as floats, with NaN where a value is missing."""
        cells = self.column(index)
        values = dict.fromkeys(cells, math.nan)
        for cell in values:
            try:
                values[cell] = numbers.to_number(cell, self.mark)
            except ValueError:
                raise InputError(
                    f'{self.place(cells.index(cell))}: "{cell}" under {title} is not a number '
                    f'with the decimal mark "{self.mark}". Correct it, or delete the row.'
                ) from None
        return np.array([values[cell] for cell in cells])

    def ends_in_total(self) -> bool:
        """Whether the last row's last number is the sum of those above it."""
        filled = [j for j, cell in enumerate(self.rows[-1]) if numbers.is_number(cell)]
        if not filled or len(self.rows) < 3:
            return False
        column = self.numbers(filled[-1], "the last column")
        return bool(np.isclose(np.nansum(column[:-1]), column[-1], rtol=1e-3))


def refuse_pickle(path: Path) -> None:
    if path.suffix.lower() in PICKLES:
        raise InputError(
            f"{path} is a pickle, and opening one runs whatever code it holds. If you trust it, "
            "load it yourself and save it with pandapower.to_json or DataFrame.to_parquet."
        )


def read_csv(path: Path, key: str, decimal: str | None = None, is_table: bool = True) -> Sheet:
    """Unless ``is_table``, the file may have a single column."""
    text = read_text(path)
    if declared := re.match(r'"?sep=(.)"?.*', text):
        delimiter, text = declared[1], text[declared.end() :]
    else:
        delimiter = _delimiter(text, path, key, "." if is_table else decimal)
    if delimiter == " ":
        text = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", text)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=False)
    rows, lines = [], []
    has_empty_cells = delimiter == _NONE and '\n""\n' in text
    try:
        for row in reader:
            # A lone "" is how a file of one column holds an empty cell, unlike an empty row.
            rows.append(
                ["n/a"] if has_empty_cells and row == [""] else [cell.strip() for cell in row]
            )
            lines.append(reader.line_num)
            if reader.line_num > len(rows) and text.count('"') % 2:
                raise csv.Error("a quote is never closed")
    except csv.Error as error:
        raise InputError(
            f"{path.name}, near line {len(rows)}: {error}. Mend the quotes there."
        ) from None
    return _tidy(Sheet(path.name, rows, lines, delimiter, decimal, key))


def _delimiter(text: str, path: Path, key: str, decimal: str | None) -> str:
    """The mark that splits the data lines, or `_NONE` if they have one cell each."""
    lines = [line.strip(" ") for line in text.split("\n") if line.strip(" \t;,")]
    lines = [re.sub(r'"[^"]*"', '"0"', line) if '"' in line else line for line in lines]
    data = [line for line in lines if re.match(r"\W*\d", line)]
    if len(data) < len(lines) / 4:  # rows that start with a name
        data = [line for line in lines if re.search(r"\d", line)] or lines
    sample = data[:: len(data) // 400 + 1]

    def mostly(pattern: str) -> bool:
        return sum(bool(re.search(pattern, line)) for line in sample) > len(sample) / 2

    if mark := next((mark for mark in ";\t|" if mostly(re.escape(mark))), None):
        return mark
    if not any("," in line for line in data):
        return " " if mostly(r"^[-+\d.eE:]+( +[-+\d][-+\d.eE]*)+$") else _NONE
    if decimal == "." or not mostly(r"^[-+\u2212]?\d[\d.]*(,\d+)?([eE][-+]?\d+)? ?%?$"):
        return ","
    # Lines such as 0,5 are either one number with a decimal comma or two whole numbers.
    above = lines[: lines.index(data[0])]
    if decimal is None and above and "," in above[-1]:
        return ","
    if decimal == "," or above or not all("," in line for line in data):
        return _NONE
    if any(re.search(r",0\d", line) for line in data):
        return _NONE
    if any(re.search(r"\.\d*,", line) for line in data):
        return ","
    raise InputError(
        f'{path.name}: "{data[0]}" could be one number with a decimal comma, or two columns. '
        f'Set {key}.decimal = "," for one number, or "." for two columns.'
    )


def read_workbook(path: Path, key: str, decimal: str | None = None) -> dict[str, Sheet]:
    """Each worksheet that holds anything, by its name."""
    data = read_bytes(path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            frames = pd.read_excel(
                io.BytesIO(data), sheet_name=None, header=None, dtype=object, na_filter=False
            )
    except Exception as error:
        raise InputError(
            f"{path} does not open as an Excel workbook ({error}). Save it again as .xlsx."
        ) from None
    sheets = {}
    for name, frame in frames.items():
        rows = [[_cell(cell) for cell in row] for row in frame.to_numpy().tolist()]
        lines = list(range(1, len(rows) + 1))
        sheet = _tidy(Sheet(f'{path.name}, sheet "{name}"', rows, lines, None, decimal, key))
        if sheet.rows:
            sheets[name] = sheet
    return sheets


def open_sheet(path: Path, key: str, wanted: str | None, decimal: str | None) -> Sheet:
    """A CSV file, or the ``wanted`` or only sheet of a workbook."""
    refuse_pickle(path)
    if path.suffix.lower() not in WORKBOOKS:
        return read_csv(path, key, decimal)
    book = read_workbook(path, key, decimal)
    found = [
        sheet for name, sheet in book.items() if wanted is None or plain(name) == plain(wanted)
    ]
    if len(found) != 1:
        raise InputError(
            f"{path.name}: name one of its sheets in {key}.sheet. {suggestion(wanted, book)}"
        )
    return found[0]


def _cell(cell: Any) -> Any:
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return cell if cell == cell else ""
    return str(cell).strip()


def _tidy(sheet: Sheet) -> Sheet:
    """Drop empty rows, comment lines and empty columns, and pad the rows to one width."""
    kept = [
        k for k, row in enumerate(sheet.rows) if row.count("") < len(row) and not _is_comment(row)
    ]
    rows = [sheet.rows[k] for k in kept]
    width = max(map(len, rows), default=0)
    rows = [row if len(row) == width else row + [""] * (width - len(row)) for row in rows]
    used = [j for j in range(width) if any(row[j] != "" for row in rows)]
    if len(used) < width:
        rows = [[row[j] for j in used] for row in rows]
    return replace(sheet, rows=rows, lines=[sheet.lines[k] for k in kept])


def _is_comment(row: list[Any]) -> bool:
    """A line that starts with "# ". Excel's errors, such as #N/A, are cells."""
    return type(row[0]) is str and row[0][:2] in ("# ", "##") and not any(row[1:])


def plain(title: object) -> str:
    """A column title without case, spaces, brackets or punctuation: "R (Ω)" is "r_ohm"."""
    text = str(title).casefold().replace("ω", "ohm").replace("/", " per ")
    return "_".join(re.findall(r"[^\W_]+", text))
