"""The `risbc` command: its subcommands, and errors as messages and exit codes."""

import sys
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

from risbc_torch import __version__
from risbc_torch.cli.check import check
from risbc_torch.cli.command import Command
from risbc_torch.cli.draw import draw
from risbc_torch.cli.inspect import inspect
from risbc_torch.cli.report import report
from risbc_torch.cli.reproduce import reproduce
from risbc_torch.cli.run import preset, run
from risbc_torch.cli.solve import SolveCommand, solve
from risbc_torch.cli.terminal import say
from risbc_torch.model.errors import InputError, out_of_memory

SYSTEM_FAILURE = 1
BAD_INPUT = 2
INTERRUPTED = 130

app = typer.Typer(
    name="risbc",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _show_version(asked: bool) -> None:
    if asked:
        say(f"risbc_torch {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Design precoders and a RIS for many channel realizations at once."""


app.command(cls=SolveCommand)(solve)
for function in (inspect, draw, preset, run, report, check, reproduce):
    app.command(cls=Command)(function)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command, and end the process with its exit code."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}", err=True)
            app(arguments, prog_name="risbc")
    except InputError as error:
        message, code = str(error), BAD_INPUT
    except OSError as error:
        place = f": {error.filename}" if error.filename else ""
        message, code = f"{error.strerror or error}{place}", SYSTEM_FAILURE
    except (MemoryError, RuntimeError) as error:
        if not out_of_memory(error):
            raise
        message, code = "Out of memory. Use smaller chunks or fewer workers.", SYSTEM_FAILURE
    except KeyboardInterrupt:
        message, code = "Interrupted.", INTERRUPTED
    except SystemExit as stop:
        # Typer turns Ctrl-C inside a command into this exit code, without a word.
        if stop.code == INTERRUPTED:
            say("Interrupted.", err=True)
        raise
    else:
        return
    say(message if code == INTERRUPTED else f"Error: {message}", err=True)
    sys.exit(code)
