"""Doing the work of a subcommand, and printing its text, its doubts and its errors."""

import atexit
import codecs
import gc
import io
import re
import sys
import unicodedata
from collections.abc import Callable, Collection
from typing import Any

import typer

from dxtreme.errors import InputError
from dxtreme.study.flags import Flag

# The garbage collector would search the libraries' million objects again and again while they are
# imported, and once more at exit. That takes seconds.
_USUAL = gc.get_threshold()
_RARELY = 20_000

_ERROR_HANDLER = "dxtreme-plain"
_POWER = re.compile("[⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+")
# What stands in for a character where taking off its accents does not help.
_PLAIN = {
    "\N{DEGREE SIGN}": "deg",
    "\N{MINUS SIGN}": "-",
    "\N{EN DASH}": "-",
    "\N{EM DASH}": "-",
    "\N{MIDDLE DOT}": " ",
    "\N{MULTIPLICATION SIGN}": "x",
    "\N{PLUS-MINUS SIGN}": "+/-",
    "\N{GREEK SMALL LETTER MU}": "u",
    "\N{FRACTION SLASH}": "/",
    "\N{RIGHT SINGLE QUOTATION MARK}": "'",
    "\N{LATIN SMALL LETTER SHARP S}": "ss",
    "\N{LATIN SMALL LETTER O WITH STROKE}": "o",
    "\N{LATIN SMALL LETTER L WITH STROKE}": "l",
    "\N{LATIN CAPITAL LETTER L WITH STROKE}": "L",
}


def suit_terminal() -> None:
    """Have all output fall back on plainer characters where its encoding lacks one.

    Print with `print` from then on. `typer.echo` sends UTF-8 to a stream that asks for ASCII.
    """
    codecs.register_error(_ERROR_HANDLER, _plainer)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_ERROR_HANDLER)


def _plainer(error: UnicodeError) -> tuple[str, int]:
    """What to write for the first character that cannot be encoded, and where to go on."""
    assert isinstance(error, UnicodeEncodeError)
    # Some code pages have the digit of "s⁻¹" but not its sign, and "s-¹" would be hard to read.
    power = _POWER.match(error.object, error.start)
    end = power.end() if power else error.start + 1

    decomposed = unicodedata.normalize("NFKD", error.object[error.start : end])
    without_accents = [each for each in decomposed if not unicodedata.combining(each)]
    plain = "".join(_PLAIN.get(each, each) for each in without_accents)
    return plain.encode("ascii", "backslashreplace").decode("ascii"), end


def run_and_print(study: Any, overwrite: bool, flags: Collection[Flag] | None = None) -> None:
    """Run a study, and print its summary."""
    from dxtreme.study.run import run_study, summarise

    def work() -> tuple[str, Any]:
        outcomes = run_study(study, overwrite=overwrite)
        return summarise(outcomes), outcomes

    try:
        print_work(work, study.tables, flags)
    except KeyboardInterrupt:
        print("Stopped. The same command resumes.", file=sys.stderr)
        raise typer.Exit(130) from None


def print_work(
    work: Callable[[], tuple[str, Any]],
    tables: Collection[str] = (),
    flags: Collection[Flag] | None = None,
) -> None:
    """Print the text that some work returns, and then its doubts and other warnings, each once.

    The work also returns the outcomes of its study, or None. Warnings and errors gain the
    command's spelling of their advice, which depends on the study's `tables`. An error names
    only the subcommand's own `flags`, if those are given.
    """
    from dxtreme.doubts import collected
    from dxtreme.study.spelling import warning_lines, with_spelling

    _collect_garbage_as_usual()
    outcomes = None
    with collected(warn_again=False) as warned:
        try:
            text, outcomes = work()
            print(text, flush=True)
        except InputError as error:
            paragraphs = [with_spelling(error, tables, flags), *getattr(error, "__notes__", [])]
            raise InputError("\n\n".join(paragraphs)) from None
        finally:
            for line in warning_lines(warned, outcomes, tables):
                print(line, file=sys.stderr)


def collect_garbage_rarely() -> None:
    """Collect garbage rarely, until `_collect_garbage_as_usual` is called."""
    gc.set_threshold(_RARELY)
    atexit.register(gc.freeze)


def _collect_garbage_as_usual() -> None:
    """Exempt all that exists by now, and collect the rest as usual, since it holds large arrays."""
    if gc.get_threshold()[0] == _RARELY:
        gc.freeze()
        gc.set_threshold(*_USUAL)
