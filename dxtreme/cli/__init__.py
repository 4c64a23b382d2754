"""The command. Its modules parse arguments, and import the rest only when there is work to do."""

import signal
import sys
import warnings
from typing import Annotated

import typer
from typer import Option

from dxtreme.cli.commands import COMMANDS
from dxtreme.cli.printing import collect_garbage_rarely, suit_terminal
from dxtreme.errors import DxtremeWarning, InputError, StorageError
from dxtreme.study.head_start import prepare_workers

app = typer.Typer(
    help="Statistics of spatial extremes on grids too large for one machine.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,  # They would print local variables, credentials among them.
    rich_markup_mode=None,
)
for _command in COMMANDS:
    app.command()(_command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"dxtreme {sys.modules['dxtreme'].__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


def _may_start_workers(arguments: list[str]) -> bool:
    does_work = bool(arguments) and arguments[0] in ("fit", "attribute", "run")
    return does_work and not {"--help", "--scheduler"} & set(arguments)


def main() -> None:
    """Run the command. A user's mistake is one message and exit code 2."""
    suit_terminal()
    usual = warnings.formatwarning
    warnings.formatwarning = lambda message, category, *place: (  # type: ignore[assignment]
        f"warning: {message}\n" if category is DxtremeWarning else usual(message, category, *place)
    )
    collect_garbage_rarely()
    if _may_start_workers(sys.argv[1:]):
        prepare_workers()
    # Batch systems stop a job with SIGTERM, and it should tidy up as it does for Ctrl-C.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        app()
    except (InputError, StorageError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
