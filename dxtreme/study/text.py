"""Numbers and tables as the terminal and the report write them."""

from typing import Any

import pandas as pd

from dxtreme.inference.results import description_of

BOUNDS = ("lower", "upper")


def as_text(table: pd.DataFrame) -> str:
    """A table to five significant digits."""
    return table.to_string(float_format="{:.5g}".format, col_space=9)


def number(value: float) -> str:
    """Four significant digits, without an exponent where that is short."""
    if 1000 <= abs(value) < 1e12:
        return f"{value:,.0f}"
    return f"{value:.4g}"


def result_lines(result: Any) -> list[str]:
    """A fit, test or bootstrap as its repr shows it, but without its doubts."""
    title, table, notes = description_of(result)
    if table is None:
        return [title, *notes]
    return [title, as_text(table), *notes]


def in_words(at: dict[str, Any]) -> str:
    """Covariates or a selector in brackets, to end a sentence with."""
    if not at:
        return ""
    pairs = [
        f"{name} {value:.5g}" if isinstance(value, float) else f"{name} {value}"
        for name, value in at.items()
    ]
    return f" ({', '.join(pairs)})"


def counted(n: int, noun: str) -> str:
    """A count with its noun, such as "1 site" or "1,024 sites"."""
    return f"1 {noun}" if n == 1 else f"{n:,} {noun}s"
