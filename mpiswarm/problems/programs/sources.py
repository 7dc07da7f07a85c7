"""Where a program's output holds a number: by a pattern, a heading, a column or a key."""

import json
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError, unknown
from ...tables import columns
from ...tables.columns import Column
from .. import checks
from ..checks import brief
from ..failure import Floats
from . import scratch
from .output import Unreadable, compile_pattern, no_match, parse_number
from .printed import Printed, Wanted

KEYS = ("file", "pattern", "below", "column", "reduce", "key", "expression")
REDUCTIONS = ("max", "min", "mean", "last")
_RULE = re.compile(r"[-=_+|:\s]*")  # a line that is drawn across a table
_FILLER = re.compile(r"[\s,;=|]+")


class Reading(NamedTuple):
    """A number, and the text that it came from."""

    value: float
    origin: str


class Place:
    """A file, or stdout; and perhaps a pattern in it."""

    def __init__(self, table: Mapping[str, Any], default: str | None) -> None:
        self.file = scratch.inner_path(table["file"], "file") if "file" in table else default
        self.file = None if table.get("file") == "stdout" else self.file
        pattern = checks.text(table["pattern"], "pattern") if "pattern" in table else None
        self.pattern = compile_pattern(pattern) if pattern else None
        self.streamed: Wanted | None = None  # all that it needs, if it can be read as it comes

    def _lines(self, printed: Printed) -> tuple[list[str], int]:
        """The file's lines, and the place of the last that the pattern matches, or 0."""
        lines = printed.text(self.file).split("\n")
        if self.pattern is None:
            return lines, 0
        for at in reversed(range(len(lines))):
            if self.pattern.search(lines[at]):
                return lines, at
        raise Unreadable(no_match(self.pattern))

    def table(self, printed: Printed, wanted: Sequence[Column]) -> tuple[Floats, list[str]]:
        """Some columns' numbers, and each row's line. Under a pattern, the table ends with the
        first line of text; otherwise such lines are passed over."""
        lines, start = self._lines(printed)
        by_name = any(isinstance(each, str) for each in wanted)
        start += bool(self.pattern) and not by_name  # else that line may be the header
        try:
            table = columns.from_text("\n".join(lines[start:]), wanted)
            places = [table.place(each) for each in wanted]
        except InputError as error:
            raise Unreadable(str(error)) from None
        rows, origins = [], []
        for number, cells in table.rows:
            line = lines[start + number - 1]
            try:
                row = [_number(cells[at], table.separator) for at in places]
                if len(cells) == len(table.header) or columns.is_data(cells):
                    rows.append(row)
                    origins.append(line)
                    continue
            except (Unreadable, IndexError) as error:
                if columns.is_data(cells):
                    fault = error if isinstance(error, Unreadable) else "a column is missing"
                    raise Unreadable(f"{fault} in the row {brief(line.strip())}") from None
            if rows and self.pattern and cells != table.header and not _RULE.fullmatch(line):
                break
        if not rows:
            raise Unreadable("there are no rows of numbers" + " under that line" * bool(start))
        return np.array(rows), origins


def _number(cell: str, separator: str | None) -> float:
    return parse_number(cell if separator == "," or "." in cell else cell.replace(",", "."))


def column_of(given: Any, what: str) -> Column:
    """A column's heading, or its number from 1."""
    return checks.text(given, what) if isinstance(given, str) else checks.whole(given, what, 1)


class Source(Place):
    """One entry of a problem's outputs."""

    def __init__(self, table: Mapping[str, Any], default: str | None) -> None:
        checks.known_keys(table, KEYS)
        super().__init__(table, default)
        self._below = checks.whole(table["below"], "below", 0) if "below" in table else None
        self._column = column_of(table["column"], "column") if "column" in table else None
        self._key = checks.text(table["key"], "key") if "key" in table else None
        self._reduce = str(table["reduce"]).strip().lower() if "reduce" in table else None
        if self._reduce not in (None, *REDUCTIONS):
            raise InputError(f"reduce: {unknown('reduction', table['reduce'], REDUCTIONS)}")
        for key, others in (("key", ("pattern", "below", "column")), ("below", ("reduce",))):
            if key in table and (clashes := [other for other in others if other in table]):
                raise InputError(f"{key} cannot go with {clashes[0]}")
        if self._below is not None:
            if not self.pattern or isinstance(self._column, str):
                raise InputError("below needs the heading's pattern; any column is then a number")
        elif self._column and not self._reduce:
            raise InputError(f"a column needs reduce: one of {', '.join(REDUCTIONS)}")
        elif not (self._key or self._column):
            if self._reduce or not (self.pattern or "file" in table):
                raise InputError("give a column or a key" if self._reduce else "give a pattern")
            self.streamed = ((self.pattern, 1),)

    def read(self, printed: Printed) -> Reading:
        """Its number in one evaluation, or Unreadable."""
        if self.streamed:
            reader = printed.reader(self.file, self.streamed)
            return Reading(reader.values()[0], reader.lines()[self.pattern] or "")
        if self._key:
            return self._in_json(printed.text(self.file), self._key)
        if self._below is not None:
            return self._under_heading(*self._lines(printed), self._below)
        values, lines = self.table(printed, [self._column or 1])
        return self._reduced(values[:, 0], lines)

    def _under_heading(self, lines: list[str], heading: int, below: int) -> Reading:
        if heading + below >= len(lines):
            raise Unreadable(f"it ends less than {below} lines under {brief(lines[heading])}")
        line, place = lines[heading + below], int(self._column or 1)
        words = [
            word for word in _FILLER.split(line) if re.match(r"(?i)[-+.]*\d|[-+]?nan$|\*", word)
        ]
        if len(words) < place:
            raise Unreadable(f"the line {brief(line.strip())} has no number {place}")
        return Reading(parse_number(words[place - 1]), line)

    def _reduced(self, values: Floats, lines: Sequence[str]) -> Reading:
        remark = f"(the {self._reduce} of {len(values):,})"
        if self._reduce == "mean":
            with np.errstate(all="ignore"):
                return Reading(float(values.mean()), f"{lines[0].strip()} ... {remark}")
        at = int({"max": values.argmax(), "min": values.argmin()}.get(self._reduce or "", -1))
        return Reading(values.item(at), f"{lines[at].strip()} {remark}")

    def _in_json(self, text: str, key: str) -> Reading:
        try:
            found = _entry(json.loads(text), key)
        except (ValueError, RecursionError) as error:
            raise Unreadable(f"it is not JSON: {error}") from None
        several = isinstance(found, list) and bool(found) and bool(self._reduce)
        values = np.array([_json_number(each, key) for each in (found if several else [found])])
        if several:
            return self._reduced(values, [key] * len(values))
        return Reading(values.item(0), f"{key}: {brief(found)}")


def _entry(found: Any, path: str) -> Any:
    """What dots lead to, through objects and lists. A key may hold dots itself."""
    while not (isinstance(found, dict) and path in found):
        step, dot, rest = path.partition(".")
        if isinstance(found, dict) and step not in found:
            raise Unreadable(str(unknown("key", step, found)) if found else f"it has no {step!r}")
        try:
            found = found[step if isinstance(found, dict) else int(step)]
        except (ValueError, LookupError, TypeError):
            raise Unreadable(f"{brief(found)} has no entry {step!r}") from None
        if not dot:
            return found
        path = rest
    return found[path]


def _json_number(value: Any, key: str) -> float:
    if value is None or isinstance(value, str):
        return math.nan if value is None else parse_number(value.strip())
    if not isinstance(value, int | float):
        raise Unreadable(f"{key} is {brief(value)}, not a number (for a list, give reduce)")
    return float(value if isinstance(value, bool | float) else str(value))
