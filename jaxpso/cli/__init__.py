"""The `jaxpso` command: argument parsing and printing, nothing else."""

import sys
from collections.abc import Sequence
from typing import Any

import jax
import typer

from jaxpso.cli.listing import list_command
from jaxpso.cli.single import run_command
from jaxpso.cli.studies import report_command, reproduce_command, study_command

# The base of Typer's errors, which has another name and home in each of its releases.
_USAGE_ERROR: Any = [k for k in typer.BadParameter.__mro__ if hasattr(k, "format_message")][-1]

app = typer.Typer(
    help="Particle swarm optimization in JAX.", add_completion=False, rich_markup_mode=None
)
app.command("run")(run_command)
app.command("list")(list_command)
app.command("study")(study_command)
app.command("report")(report_command)
app.command("reproduce")(reproduce_command)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. A user's mistake gives one line on stderr and exit code 2."""
    arguments = sys.argv[1:] if arguments is None else arguments
    jax.config.update("jax_enable_x64", True)  # the papers' tables need it
    try:
        return app(list(arguments) or ["--help"], "jaxpso", standalone_mode=False) or 0
    except (_USAGE_ERROR, ValueError, TypeError, OSError, ImportError) as error:
        message = error.format_message() if isinstance(error, _USAGE_ERROR) else str(error)
        print("error:", *message.split(), file=sys.stderr)
        return 2
