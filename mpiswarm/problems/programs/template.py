"""Text with {name} placeholders: a command's words, or a program's input file.

Input files have braces of their own, so only those round a variable's name are touched.
`{name:12.5e}` formats a value, `{*}` is every value, `{{name}}` is the literal text `{name}`, and
a shell's `${name}` is left alone. `{launch}` is the words that start an MPI program.
"""

import difflib
import re
import shlex
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from ...errors import InputError
from ..space.spelling import spell
from ..space.variables import Value

EVERY, LAUNCH = "*", "launch"
_FORMAT = r"[<>^]?\+?\d{0,3}(?:\.\d{1,3})?[eEfFgGds]"
_FAULTY_FORMAT = r"[<>^+#%,.\d]{0,20}[.%][.\d]{0,20}[a-zA-Z]?"
MAX_NUMBERS = 10_000_000  # that one text is filled with: some 200 MB for each evaluation
MAX_COMPARED = 50_000  # pairs of a stray name and a variable, which take up to a second
_FIELD = re.compile(
    rf"\{{\{{(?P<literal>[^{{}}\n]+)\}}\}}|(?<!\$)\{{(?P<name>[^{{}}\n]+?)(?::(?P<format>{_FORMAT}))?\}}"
)


Launch = Callable[[], list[str]] | None
"""Gives the launcher's words, or none if there are no groups. None if a variable has that name."""


class _Field(NamedTuple):
    name: str
    format: str | None


class Template:
    """`samples` holds, for each variable, one value of each type it can take.

    `formats` holds each variable that appears with each format it has there, "" for none.
    `strays` holds other names that look like placeholders.
    """

    def __init__(
        self, text: str, samples: Mapping[str, Sequence[Value]], where: str, launch: Launch = None
    ) -> None:
        self._launch, self.launches = launch, False
        self._parts: list[str | _Field] = []
        self.formats: set[tuple[str, str]] = set()
        self.strays: list[str] = []
        self.where = where
        self._fields: set[_Field] = set()
        self._numbers = end = 0
        for found in _FIELD.finditer(text):
            self._parts += [text[end : found.start()], self._part(found, samples)]
            end = found.end()
        self._parts.append(text[end:])
        self.fixed = not self._fields

    def _part(self, found: re.Match[str], samples: Mapping[str, Sequence[Value]]) -> str | _Field:
        if literal := found["literal"]:
            name = literal.partition(":")[0]
            escaped = name == EVERY or literal in samples or name in samples or name.isidentifier()
            return f"{{{literal}}}" if escaped else found[0]
        name, layout = found["name"], found["format"]
        if found[0] == f"{{{LAUNCH}}}" and self._launch and (words := self._launch()):
            self.launches = True
            return shlex.join(words)
        if name != EVERY and name not in samples:
            self._stray(found, samples)
            return found[0]
        self._numbers += len(samples) if name == EVERY else 1
        if self._numbers > MAX_NUMBERS:
            raise InputError(f"{self.where} would hold over {MAX_NUMBERS:,} values, the limit")
        if (field := _Field(name, layout)) in self._fields:
            return field
        self._fields.add(field)
        names = list(samples) if name == EVERY else [name]
        for each in names if layout else ():
            for value in samples[each]:
                try:
                    format(value, layout)
                except (TypeError, ValueError):
                    raise InputError(
                        f"{self.where}: the format in {found[0]} does not suit {each}, "
                        f"which can be {value!r}"
                    ) from None
        self.formats.update((each, layout or "") for each in names)
        return field

    def _stray(self, found: re.Match[str], samples: Mapping[str, Sequence[Value]]) -> None:
        name = found["name"]
        head, colon, layout = name.partition(":")
        if colon and head in samples and re.fullmatch(_FAULTY_FORMAT, layout):
            raise InputError(
                f"{self.where}: {found[0]} has no valid format; write {{{head}:12.5e}}"
            )
        if not name.isidentifier() or name in self.strays or len(self.strays) > 1000:
            return
        self.strays.append(name)
        searched = samples if len(self.strays) * len(samples) <= MAX_COMPARED else ()
        lowered = {each.lower(): each for each in searched}
        if re.fullmatch(r"x\d+", name) and "x0" in samples:
            hint = f"the variables are {', '.join(list(samples)[:12])}" + ", ..." * (
                len(samples) > 12
            )
        elif close := difflib.get_close_matches(name.lower(), lowered, n=1, cutoff=0.8):
            hint = f"did you mean {{{lowered[close[0]]}}}?"
        else:
            return
        raise InputError(
            f"{self.where}: {found[0]} is not a variable; {hint} "
            f"(for that very text, write {{{found[0]}}})"
        )

    def render(self, values: Mapping[str, Value]) -> str:
        return "".join(
            part if isinstance(part, str) else " ".join(_spelt(part, values))
            for part in self._parts
        )

    def words(self, values: Mapping[str, Value]) -> list[str]:
        """As a command's arguments: one, except that a lone {*} gives one for each variable."""
        parts = [part for part in self._parts if part != ""]
        if len(parts) == 1 and isinstance(parts[0], _Field):
            return _spelt(parts[0], values)
        return [self.render(values)]


def _spelt(field: _Field, values: Mapping[str, Value]) -> list[str]:
    chosen = values.values() if field.name == EVERY else [values[field.name]]
    return [spell(value, field.format) for value in chosen]
