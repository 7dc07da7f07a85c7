"""A table whose columns are wanted by name or by number, wherever its header stands."""

import os
import re
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

from ..errors import InputError, clipped, placed, unknown
from .cells import SPACES, SUMMARY, Row, decimal_mark, numeric, read_csv, split, words

LIMIT, MAX_LINES = 64 << 20, 500_000  # bytes and lines: about what a run's log holds by default

Column = str | int  # a heading, or a place counted from 1
_ERROR = re.compile(r"#[A-Z/0]+[!?]?")  # of a spreadsheet, such as #DIV/0!
_UNIT = re.compile(r"\s*[(\[][^()\[\]]*[)\]]$|\s*[/,]\s*[^\s/,]+(/\S+)?$|\s+in\s+\S+$")


def _bare(heading: str) -> str:
    """Without a comment's mark, or the apostrophe that keeps a spreadsheet from running it."""
    return heading.lstrip("#%'").strip()


def _folded(heading: str) -> str:
    return re.sub(r"[\s_]+", " ", _bare(heading).casefold())


_SPELLINGS: tuple[tuple[Callable[[str], str], Callable[[str], str]], ...] = (
    (_bare, _bare),
    (_folded, _folded),
    (lambda heading: _folded(_UNIT.sub("", heading[:500])), _folded),
)
"""How a heading and a name are compared, the strictest first."""


def matched(header: Sequence[str], names: Collection[str]) -> dict[str, list[int]]:
    """The places of the names that are in a header. Letter case and a unit matter only where they
    tell two columns apart."""
    found: dict[str, list[int]] = {}
    for of_heading, of_name in _SPELLINGS:
        taken = {at for places in found.values() for at in places}
        places: dict[str, list[int]] = {}
        for at, heading in enumerate(header):
            if heading and at not in taken:
                places.setdefault(of_heading(heading), []).append(at)
        for name in names:
            if name not in found and of_name(name) in places:
                found[name] = places.pop(of_name(name))
    return found


class Table(NamedTuple):
    """Without any of the wanted names, it has no header, and all lines are rows."""

    header: list[str]
    rows: list[Row]
    separator: str | None
    named: dict[str, list[int]]

    def place(self, column: Column) -> int:
        """Of a column among a row's cells."""
        if isinstance(column, int):
            return column - 1
        if len(places := self.named.get(column, [])) > 1:
            raise InputError(f"{len(places)} columns are headed {column!r}")
        if not places:
            if any(near := self.header or self._likely_header()):
                raise unknown("column", column, filter(None, near))
            raise InputError(f"there is no header that names the column {column!r}")
        return places[0]

    def _likely_header(self) -> list[str]:
        above = zip(self.rows, self.rows[1:], strict=False)
        wordy = (one for (_, one), (_, below) in above if is_data(below) and not is_data(one))
        return next(wordy, [])

    def body(self, places: Collection[int], texts: Collection[int] = ()) -> list[Row]:
        """Those cells of each row of a table that a person has saved, less what they put around
        it: comments, units, totals, footnotes and the header again. `texts` may hold any word."""
        width = len(self.header)
        body: list[Row] = []
        has_numbers = any(numeric(cell) for _, row in self.rows[:50] for cell in _at(row, places))
        for line, row in self.rows:
            cells, first = _at(row, places), next(filter(None, row))
            wordy = has_numbers and not any(map(numeric, cells))
            remark = row.index(first) not in texts and _is_remark(first, row)
            if row == self.header or wordy or remark or not any(cells):
                continue
            if not (width or body or all(map(numeric, cells))):  # a title
                continue
            if width and any(row[width:]) and self.separator == ",":
                raise InputError(
                    f"line {line} has more cells than the header "
                    "(in a comma-separated file, a decimal comma needs quotes)"
                )
            body.append((line, cells))
        return body

    def decimal_mark(self, body: list[Row]) -> str:
        """Of these cells."""
        return decimal_mark(body, self.separator)


def _is_remark(first: str, row: list[str]) -> bool:
    if first[0].isdigit():
        return False
    comment = first.startswith("#") and not _ERROR.fullmatch(first) and first is row[0]
    return comment or bool(SUMMARY.fullmatch(first.lower()))


def _at(cells: list[str], places: Collection[int]) -> list[str]:
    return [cells[at] if at < len(cells) else "" for at in places]


def is_data(cells: list[str]) -> bool:
    """Whether at least half of a row's filled cells are numbers."""
    filled = list(filter(None, cells))
    return 2 * sum(map(numeric, filled)) >= len(filled)


def from_text(text: str, wanted: Collection[Column]) -> Table:
    """The header is the first line that has the most of the wanted names."""
    separator, rows = split(text, MAX_LINES, aligned=True)
    names = [each for each in wanted if isinstance(each, str)]
    table = Table([], rows, separator, {})
    for at, (_, cells) in enumerate(rows if names else ()):
        if (is_data(cells) and table.header) or len(table.named) == len(names):
            break
        if all(cell[:1] in "-.0123456789" for cell in cells):
            continue
        header = cells
        if len(cells) == 1 and separator != SPACES and not matched(cells, names):
            header = words(cells[0])  # aligned by spaces, above rows that are separated by tabs
        header = header[header[0] in ("#", "%") and (separator == SPACES or len(cells) == 1) :]
        if len(named := matched(header, names)) > len(table.named):
            table = Table(header, rows[at + 1 :], separator, named)
    return table


def from_file(path: str | os.PathLike[str], wanted: Collection[Column]) -> tuple[Table, list[str]]:
    """The table in a file, and notes for the user."""
    text, notes = read_csv(path, LIMIT)
    with placed(f"{path} "):
        return from_text(text, wanted), [f"{path} is {note}" for note in notes]


def not_a_number(cell: str, line: int, column: Column) -> InputError:
    """The error for such a cell."""
    return InputError(f"line {line}: {clipped(cell)!r}, in column {column!r}, is not a number")
