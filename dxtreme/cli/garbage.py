"""Keeping Python's garbage collector away from the imported libraries.

It would search their million objects again and again while they are imported, and once more at
exit. That takes seconds.
"""

import atexit
import gc

_USUAL, _RARELY = gc.get_threshold(), 20_000


def before_imports() -> None:
    """Collect garbage rarely, until `before_work` is called."""
    gc.set_threshold(_RARELY)
    atexit.register(gc.freeze)


def before_work() -> None:
    """Exempt all that exists by now, and collect the rest as usual, since it holds large arrays."""
    if gc.get_threshold()[0] == _RARELY:
        gc.freeze()
        gc.set_threshold(*_USUAL)
