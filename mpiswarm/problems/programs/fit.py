"""A curve that a program writes, against a table of measurements."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...errors import InputError, placed
from ...tables import cells, columns
from .. import checks, digest
from ..checks import brief
from ..failure import Floats
from .output import Unreadable
from .printed import Printed
from .sources import Place, column_of

KEYS = ("measured", "computed", "log")
MEASURED_KEYS, COMPUTED_KEYS = ("file", "x", "y", "weight", "sigma"), ("file", "pattern", "x", "y")
MOST_POINTS = 100_000  # of all curves; each is a number in every evaluation's record
REACH = 1e-5  # of a value: so far may a measurement lie past the curve, whose digits are rounded


def _table(given: Any, known: tuple[str, ...]) -> dict[str, Any]:
    table = {"file": given} if isinstance(given, str) else given
    if not isinstance(table, Mapping):
        raise InputError(f"give a file, or a table of {', '.join(known)}; not {brief(given)}")
    checks.known_keys(table, known)
    return {"x": 1, "y": 2, **table}


class Curve(Place):
    """One entry of a problem's `fit`."""

    def __init__(self, given: Any, base: str, default: str | None) -> None:
        if not isinstance(given, Mapping):
            raise InputError(f"fit must be a table with measured and computed, not {brief(given)}")
        checks.known_keys(given, KEYS, "fit")
        self._log = checks.flag(given.get("log"), "fit.log")
        with placed("fit.computed: "):
            computed = _table(given.get("computed"), COMPUTED_KEYS)
            super().__init__(computed, default)
            self._columns = [column_of(computed[key], key) for key in "xy"]
        with placed("fit.measured: "):
            self._measure(_table(given.get("measured"), MEASURED_KEYS), base)
        self.digest = digest.of_value([computed, self._log, self.x, self.y, self._factor])

    def _measure(self, given: dict[str, Any], base: str) -> None:
        if "weight" in given and "sigma" in given:
            raise InputError("give weight or sigma, not both")
        wanted = {key: column_of(given[key], key) for key in MEASURED_KEYS[1:] if key in given}
        path = checks.located(base, checks.text(given.get("file"), "file"))
        table, self.notes = columns.from_file(path, wanted.values())
        with placed(f"{path}: "):
            body = table.body([table.place(column) for column in wanted.values()])
            whole = [row for row in body if not cells.MISSING & {cell.lower() for cell in row[1]}]
            if not 0 < len(whole) <= MOST_POINTS:
                raise InputError(f"it has {len(whole):,} measurements, not 1 to {MOST_POINTS:,}")
            mark = table.decimal_mark(whole)
            rows = [self._numbers(row, wanted, mark) for row in whole]
        if len(whole) < len(body):
            self.notes.append(f"{path}: rows with an empty cell left out: {len(body) - len(whole)}")
        self.x, self.y, *third = np.array(rows).T
        self._factor = 1 / third[0] if "sigma" in given else np.sqrt(third[0]) if third else 1.0

    def _numbers(self, row: cells.Row, wanted: dict[str, columns.Column], mark: str) -> list[float]:
        numbers = []
        for cell, (key, column) in zip(row[1], wanted.items(), strict=True):
            if (value := cells.number(cell, mark)) is None or not np.isfinite(value):
                raise columns.not_a_number(cell, row[0], column)
            positive = key == "sigma" or (key == "x" and self._log)
            if (positive and value <= 0) or (key == "weight" and value < 0):
                raise InputError(f"line {row[0]}: {key} cannot be {cell}")
            numbers.append(value)
        return numbers

    def residuals(self, printed: Printed) -> Floats:
        """Computed less measured, weighted, at each measured point. The curve is straight between
        its own points."""
        curve = self.table(printed, self._columns)[0]
        curve = curve[curve[:, 0] > 0] if self._log else curve
        if not len(curve) or not np.isfinite(curve[:, 0]).all():
            raise Unreadable("the curve's x is not finite" + " and above 0" * self._log)
        x, y = curve[curve[:, 0].argsort(kind="stable")].T
        low, high = self.x.min(), self.x.max()
        if x[0] > low + REACH * abs(low) or x[-1] < high - REACH * abs(high):
            raise Unreadable(
                f"the curve goes from {x[0]:g} to {x[-1]:g}, but the measurements from {low:g} "
                f"to {high:g}"
            )
        along = np.log if self._log else np.asarray
        with np.errstate(all="ignore"):
            return (np.interp(along(self.x), along(x.copy()), y) - self.y) * self._factor
