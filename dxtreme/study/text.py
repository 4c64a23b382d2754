"""Numbers and tables as the terminal and the report write them."""

from typing import Any

import pandas as pd

from dxtreme.study.rounding import rounded_table

BOUNDS = ("lower", "upper")


def as_text(table: pd.DataFrame, digits: int = 3) -> str:
    """A table rounded by its limits and errors, or without those to so many digits."""
    return rounded_table(table, digits).to_string(col_space=9)


def short_label(label: Any, digits: int = 6) -> Any:
    """The label of a row. A number such as a year or a period loses its needless decimals."""
    return f"{float(f'{label:.{digits}g}'):g}" if isinstance(label, float) else label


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
