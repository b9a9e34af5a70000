"""The `jaxpso` command: argument parsing and printing, nothing else."""

import os
import sys
from collections.abc import Sequence
from pathlib import Path

import jax
import typer

from jaxpso.cli.listing import list_command
from jaxpso.cli.single import run_command
from jaxpso.cli.studies import report_command, reproduce_command, study_command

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
    _cache_compilations()
    try:
        return app(list(arguments) or ["--help"], "jaxpso", standalone_mode=False) or 0
    except (typer.TyperException, ValueError, TypeError, OSError, ImportError) as error:
        message = error.format_message() if isinstance(error, typer.TyperException) else str(error)
        print("error:", *message.split(), file=sys.stderr)
        return 2


def _cache_compilations() -> None:
    """Keep compiled programs between commands, unless the user has set up JAX's cache already."""
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxpso"
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return  # without a home to write to, each command compiles afresh
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
