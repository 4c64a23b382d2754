"""Numbers that stand for a missing value: those that the user names, and those that look it."""

import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np

from dxtreme.errors import InputError

Missing: TypeAlias = float | str | Iterable[float | str] | None

_NINES = [10.0**digits - last for digits in range(2, 9) for last in (1, 0.1, 0.01, 0.001)]
_INTEGER_LIMITS = [n / scale for n in (32766, 32767, 32768, 65535) for scale in (1, 10, 100)]
_SIZES = np.sort([*_NINES, *_INTEGER_LIMITS, 7777, 8888, 8888.8, 2**31, 9.99e8, 1e10, 1e15])
#: From here on lie the fill values of file formats, such as 1e20 and 9.96921e36.
_HUGE = 9e18
#: So widely used that they are codes unless the record itself reaches them.
_CUSTOMARY = [-99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0]
#: Wide enough for a code that was stored in single precision.
PRECISION = 2e-7


@dataclass(frozen=True)
class Codes:
    """The argument `missing`, checked. An empty list asks for every number as it stands."""

    numbers: tuple[float, ...] = ()
    texts: tuple[str, ...] = ()
    guess: bool = True

    @classmethod
    def of(cls, missing: Missing) -> Self:
        """Sort codes into numbers and texts in lower case. A text such as "-99" is a number."""
        if missing is None:
            return cls()
        several = isinstance(missing, Iterable) and not isinstance(missing, str)
        codes: list = list(missing) if several else [missing]  # type: ignore[arg-type]
        if any(isinstance(c, bool) or not isinstance(c, str | numbers.Real) for c in codes):
            raise InputError(f"missing lists codes, as in [999.9, 'M'], not {missing!r}.")
        texts = tuple(
            code.strip().lower()
            for code in codes
            if isinstance(code, str) and np.isnan(_number(code))
        )
        return cls(tuple(n for n in map(_number, codes) if np.isfinite(n)), texts, bool(codes))

    def found_in(self, values: np.ndarray) -> np.ndarray:
        """True where a value is one of the numbers."""
        found = np.zeros(values.shape, bool)
        for code in self.numbers:
            # People cite a fill value by its first digits.
            found |= np.abs(values - code) <= abs(code) * (1e-3 if abs(code) > _HUGE else PRECISION)
        return found


def _number(code: float | str) -> float:
    try:
        return float(code)
    except ValueError:
        return np.nan


def is_customary(values: np.ndarray | float) -> np.ndarray:
    """True for the negative codes that are in use everywhere, such as -99.9 and -9999."""
    close = np.isclose(np.asarray(values)[..., None], _CUSTOMARY, rtol=PRECISION)
    return np.asarray(close.any(axis=-1))


def suspected_codes(values: np.ndarray, axis: int = 0) -> np.ndarray:
    """True where a value is spelled like a code and stands far outside the rest of its series.

    Each series runs along `axis`. So 999.9 is suspected in rain, but not in air pressure.
    """
    return judge_codes(values, axis)[0]


def judge_codes(values: np.ndarray, axis: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The values that are suspected to be codes, and those of them that can be nothing else."""
    series = np.moveaxis(np.asarray(values), axis, 0)
    table = series.reshape(len(series), int(np.prod(series.shape[1:])))
    spelled = _spelled_like_code(table)
    suspected, certain = np.zeros((2, *table.shape), bool)
    ordinary = np.isfinite(table) & ~spelled
    pooled = None
    for site in np.flatnonzero(spelled.any(axis=0)):
        rest = table[ordinary[:, site], site]
        if not rest.size:  # A site of nothing but codes is judged by the other sites.
            step = 1 + table.size // 10_000
            rest = pooled = table[ordinary][::step] if pooled is None else pooled
        for code in np.unique(table[spelled[:, site], site]):
            here = table[:, site] == code
            verdict = _verdict(float(code), int(here.sum()), rest.astype(float))
            suspected[here, site], certain[here, site] = verdict
    suspected = np.moveaxis(suspected.reshape(series.shape), 0, axis)
    certain = np.moveaxis(certain.reshape(series.shape), 0, axis)
    return suspected, certain


def _spelled_like_code(values: np.ndarray) -> np.ndarray:
    size = np.abs(values.astype(float))
    nearest = _SIZES[np.searchsorted(_SIZES * (1 + PRECISION), size).clip(max=len(_SIZES) - 1)]
    near = np.abs(size - nearest) <= PRECISION * nearest
    near &= ~np.isin(size, 10.0 ** np.arange(2, 9))  # A real 10000 is that near to 9999.999.
    return near | ((size > _HUGE) & np.isfinite(size))


def _verdict(code: float, count: int, rest: np.ndarray) -> tuple[bool, bool]:
    """Whether a value that occurs `count` times is suspected, and whether it is surely a code."""
    if is_customary(code):
        reached = ((rest > 2 * code) & (rest < 0.9 * code)).any()
        return (count > 2 or not reached,) * 2
    if not rest.size:
        return abs(code) > 9000, abs(code) > _HUGE
    edge = rest.max() if code > 0 else rest.min()
    gap = (code - edge) * np.sign(code)
    tail = abs(edge - np.median(rest))
    if gap <= (0.25 if rest.size >= 10 else 2) * abs(edge):
        return False, False
    certain = gap > 10 * max(abs(edge), tail) or (code < 0 <= edge and gap > tail / 2)
    if 0 < code < 100:  # Real readings hit 99 far more often than they hit 9999.
        return certain or gap > (2 if count > 2 else 5) * tail, certain
    return certain or count > 2 or gap > tail or code < 0 <= edge, certain
