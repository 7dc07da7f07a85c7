"""The flags that `run` and `resume` share. Values stay text, for the engine to check."""

from collections.abc import Callable
from typing import Any

import click

from ..errors import InputError


def _settings(context: click.Context, flag: click.Parameter, pairs: list[str]) -> dict[str, str]:
    for pair in pairs:
        if "=" not in pair:
            raise InputError(f"--set takes KEY=VALUE, not {pair!r}")
    return dict(pair.split("=", 1) for pair in pairs)


_SHARED = (
    click.option(
        "--set",
        "options",
        multiple=True,
        callback=_settings,
        metavar="KEY=VALUE",
        help="Change a setting; see `mpiswarm list`.",
    ),
    click.option("--steps", metavar="T", help="Stop after T steps."),
    click.option(
        "--max-evals", metavar="E", help="Stop after E evaluations. [with no limit: 10,000 x D]"
    ),
    click.option("--max-time", metavar="SECONDS", help="Stop after this long in the step loop."),
    click.option("--target", metavar="F", help="Stop once the best value is this good."),
    click.option(
        "--asynchronous",
        is_flag=True,
        default=None,
        help="Give a free rank a new point at once. A seed then no longer fixes the result.",
    ),
    click.option("--workers", metavar="N", help="Local processes, with no launcher; -1 for all."),
    click.option("--timeout", type=float, metavar="SECONDS", help="Give up on one evaluation."),
    click.option(
        "--isolate", is_flag=True, default=None, help="Survive a crash of a Python objective."
    ),
    click.option("--retries", metavar="N", help="Try a point that fails so many more times."),
    click.option("--ranks-per-eval", metavar="N", help="Ranks that evaluate a point together."),
    click.option("--gpus-per-eval", metavar="N", help="Devices that each evaluation sees."),
    click.option(
        "--checkpoint-every", metavar="SECONDS", help="[default: 10, or more to cost under 1 %]"
    ),
    click.option("--json", "as_json", is_flag=True, help="Print the result as one JSON object."),
    click.option("-q", "--quiet", is_flag=True, help="Show no progress."),
)


def limits_and_display(function: Callable[..., Any]) -> Callable[..., Any]:
    """Add the shared flags to a command."""
    for option in reversed(_SHARED):
        function = option(function)
    return function
