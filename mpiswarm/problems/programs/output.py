"""Reading numbers from a program's output as it streams past, in bounded memory."""

import codecs
import re
from collections.abc import Sequence

from ...errors import InputError, clipped
from ...text import encoding_of
from ..checks import brief

LINE_LIMIT = 1 << 20  # characters; a longer line holds no result
_TOO_LONG = "\ufffd(a line of over a million characters)"

# Fortran writes D or Q for E, and drops the letter to fit a three-digit exponent: 1.0-100.
_NUMBER = r"""[-+]?(?:
    (?:[0-9]+\.[0-9]*|\.[0-9]+)(?:[edq][-+]?[0-9]+|[-+][0-9]{3,4}(?![0-9.]))?
    | [0-9]+(?:[edq][-+]?[0-9]+)?
    | inf(?:inity)?(?![a-z]) | nan(?:\([a-z0-9]*\))?(?![a-z]) )"""
_FLAGS = re.VERBOSE | re.IGNORECASE | re.ASCII
_WHOLE = re.compile(_NUMBER, _FLAGS)
# A number that follows a label. It may carry a unit, but must not be the start of a longer
# numeral such as 1,5 or 1.2.3 or 0x1p3 or 3/4.
_NEXT = re.compile(rf"[\s=:,;]*((?>{_NUMBER}))(?![._/:x][0-9]|[edq][-+]|[edq]$)", _FLAGS)
COLOUR = re.compile(r"\x1b\[[0-9;?]{0,32}[A-Za-z]")


class Unreadable(Exception):
    """The message says what the output lacks."""


def parse_number(word: str) -> float:
    """A number as C, Fortran or Python prints it."""
    if not _WHOLE.fullmatch(word):
        raise Unreadable(f"{brief(word)} is not a number")
    word = re.sub(r"[dq](?=[-+0-9])|(?<=[0-9.])(?=[-+])", "e", word.lower().partition("(")[0])
    return float(word)


def _numbers(text: str) -> list[float]:
    return [parse_number(word) for word in re.findall(r"[^\s,;]+", text)]


def compile_pattern(pattern: str) -> re.Pattern[str]:
    named = f"the pattern {clipped(repr(pattern))}"
    try:
        compiled = re.compile(pattern, re.MULTILINE)
    except (re.error, OverflowError, RecursionError) as error:
        raise InputError(f"{named} is not a regular expression: {error}") from None
    if "\n" in pattern or re.search(r"(?<![\\^])\\n", pattern):
        raise InputError(f"{named} spans lines, but is matched against each alone")
    return compiled


class Reader:
    """Feed it bytes, in pieces of any size, then ask for `values`.

    `wanted` gives a pattern and a count for each group of numbers. A pattern reads the last line
    that it matches; None reads the last line that is not blank. A group whose pattern is the same
    as the first's, or None, takes the numbers that follow the first's.
    """

    def __init__(self, wanted: Sequence[tuple[re.Pattern[str] | None, int]]) -> None:
        self._wanted = [(pattern or wanted[0][0], count) for pattern, count in wanted]
        self._lines: dict[re.Pattern[str] | None, str | None] = {
            pattern: None for pattern, _ in self._wanted
        }
        self._start = b""
        self._decoder: codecs.IncrementalDecoder | None = None
        self._partial = ""

    def feed(self, data: bytes, *, final: bool = False) -> None:
        if self._decoder is None:
            self._start = data = self._start + data
            if len(data) < 4 and not final:
                return
            self._decoder = codecs.getincrementaldecoder(encoding_of(data))("replace")
        # A bare CR ends a line too: progress bars redraw with it.
        text = self._decoder.decode(data, final).replace("\r", "\n") + "\n" * final
        for at in range(0, len(text), LINE_LIMIT):
            self._take(text[at : at + LINE_LIMIT])

    def _take(self, text: str) -> None:
        head, newline, rest = text.partition("\n")
        if self._partial is not _TOO_LONG:
            too_long = len(self._partial) + len(head) > LINE_LIMIT
            self._partial = _TOO_LONG if too_long else self._partial + head
        if newline:
            whole, _, partial = rest.rpartition("\n")
            self._scan(f"{self._partial}\n{whole}")
            self._partial = partial

    def _scan(self, block: str) -> None:
        if "\x1b" in block:
            block = COLOUR.sub("", block)
        for pattern in self._lines:
            if pattern is None:
                if trimmed := block.rstrip().rstrip("\0\x1a").rstrip():
                    self._lines[None] = trimmed[trimmed.rfind("\n") + 1 :]
            elif _needs_lines(pattern) or pattern.search(block):
                for line in reversed(block.split("\n")):
                    if line and line != _TOO_LONG and pattern.search(line):
                        self._lines[pattern] = line
                        break

    def lines(self) -> dict[re.Pattern[str] | None, str | None]:
        """The line that each pattern reads, once the output has ended."""
        self.feed(b"", final=True)
        return self._lines

    def unmatched(self) -> list[str]:
        """A remark on each pattern that no line matches, once the output has ended."""
        return [no_match(each) for each, line in self.lines().items() if each and line is None]

    def values(self) -> list[float]:
        """Every wanted number, in order, once the output has ended."""
        if remarks := self.unmatched():
            raise Unreadable("\n".join(remarks))
        found = {}
        for pattern, line in self._lines.items():
            count = sum(n for each, n in self._wanted if each == pattern)
            numbers = _matched(pattern, line, count) if pattern and line else _last(line, count)
            found[pattern] = iter(numbers)
        return [next(found[pattern]) for pattern, count in self._wanted for _ in range(count)]


def no_match(pattern: re.Pattern[str]) -> str:
    """The remark on a pattern that misses."""
    return f"no line matches the pattern '{clipped(pattern.pattern)}'"


def _needs_lines(pattern: re.Pattern[str]) -> bool:
    """Whether a line might match alone although the block that holds it does not."""
    return any(mark in pattern.pattern for mark in ("\\A", "\\Z", "(?!", "(?<!", "(?>", "++", "*+"))


def _last(line: str | None, count: int) -> list[float]:
    if line is None:
        raise Unreadable("it is empty")
    if line == _TOO_LONG:
        raise Unreadable(f"its last line is over {LINE_LIMIT:,} characters long")
    try:
        numbers = _numbers(line)
    except Unreadable:
        raise Unreadable(
            f"its last line is {brief(line.strip())}; print only numbers there, or give a pattern"
        ) from None
    return _counted(numbers, count, "its last line", line)


def _matched(pattern: re.Pattern[str], line: str, count: int) -> list[float]:
    *_, found = pattern.finditer(line)
    where = f"the match of '{clipped(pattern.pattern)}'"
    if pattern.groups:
        try:
            numbers = _numbers(" ".join(group for group in found.groups() if group))
        except Unreadable as error:
            raise Unreadable(f"in {where}, {error}: {brief(line.strip())}") from None
        return _counted(numbers, count, where, line)
    numbers, end, word = [], found.end(), ""
    while len(numbers) < count and (following := _NEXT.match(line, end)):
        word, end = following[1], following.end()
        numbers.append(parse_number(word))
    if re.fullmatch(r"[-+]?[0-9]+(\.[0-9]{3})*", word) and re.match(r",[0-9]", line[end:]):
        raise Unreadable(
            f"the number after {where} seems to have a comma inside it: {brief(line.strip())}"
        )
    return _counted(numbers, count, f"the text after {where}", line)


def _counted(numbers: list[float], count: int, where: str, line: str) -> list[float]:
    if len(numbers) == 1 and numbers[0] != numbers[0]:
        return numbers * count  # a lone NaN fails the point
    if len(numbers) != count:
        comma = " (is that a decimal comma?)" * bool(re.fullmatch(r"\s*[-+]?\d+,\d+\S*\s*", line))
        raise Unreadable(
            f"{where} holds {len(numbers)} numbers, not {count}: {brief(line.strip())}{comma}"
        )
    return numbers
