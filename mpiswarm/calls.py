"""What the public functions share: from their arguments to a spec, and the user's exceptions."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from .errors import ObjectiveError


def spec_of(
    fun: Any,
    bounds: Any,
    args: Any,
    batch: bool,
    x0: Any,
    constraints: Any,
    integrality: Any,
    maximize: bool,
    residuals: bool,
    noisy: bool,
) -> dict[str, Any]:
    """The problem that these arguments of `minimize` describe."""
    spec = {"bounds": bounds, "args": args, "batch": batch, "x0": x0, "maximize": maximize}
    spec |= {"constraints": constraints, "integrality": integrality}
    spec |= {"residuals": residuals, "noisy": noisy}
    return spec | (dict(fun) if isinstance(fun, Mapping) else {"objective": fun})


@contextmanager
def users_own_exceptions() -> Iterator[None]:
    """On the rank where the user's code raised, let its exception through as it was."""
    try:
        yield
        return
    except ObjectiveError as error:
        if not isinstance(error.__cause__, Exception):
            raise
        cause = error.__cause__
        cause.add_note(f"mpiswarm: {str(error).partition(chr(10))[0].rstrip(':')}")
    raise cause
