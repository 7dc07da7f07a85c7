"""The `mpiswarm` command, and how its errors reach the user."""

import os
import signal
import sys
import time
import warnings
from contextlib import suppress

import click

from .. import __version__
from ..errors import InputError, Interrupted, RunError, exit_code, unknown
from ..parallel import launch
from . import compare, doctor, listing, merge, plot, report, resume, run, show, study, trial


class _Commands(click.Group):
    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if args[0] not in self.commands and not args[0].startswith("-"):
            raise unknown("command", args[0], self.commands)
        return super().resolve_command(ctx, args)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="mpiswarm")
def group() -> None:
    """A particle-swarm optimiser that runs over MPI. Try: mpirun -n 8 mpiswarm run"""


for _module in (run, trial, resume, show, plot, report, study, merge, compare, listing, doctor):
    group.add_command(_module.command)


def main() -> None:
    """Run the command. Every rank comes here with the same error, and rank 0 tells it."""
    launch.limit_threads()
    warnings.formatwarning = lambda message, *rest, **more: f"mpiswarm: warning: {message}\n"
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError):
            stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        code = group.main(prog_name="mpiswarm", standalone_mode=False)
        sys.exit(code if isinstance(code, int) else 0)
    except click.ClickException as error:
        helps = type(error).__name__ == "NoArgsIsHelpError"
        message, code = "mpiswarm: " * (not helps) + error.format_message(), error.exit_code
    except (InputError, RunError, Interrupted) as error:
        message, code = f"mpiswarm: {error}", exit_code(error)
    except click.Abort:
        message, code = "mpiswarm: interrupted", 128 + signal.SIGINT
    except MemoryError:
        message, code = "mpiswarm: out of memory; use fewer particles, swarms or variables", 1
    except OSError as error:  # of the terminal or a pipe: the files' own errors are told above
        message, code = f"mpiswarm: {error}", 1
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    launched = launch.launcher()
    if launched is None or launched.rank == 0:
        click.echo(message, err=True)
    elif "mpi4py.MPI" not in sys.modules:
        # A launcher ends the job when any rank fails, and no MPI holds this one back for rank 0.
        time.sleep(2)
    sys.exit(code)
