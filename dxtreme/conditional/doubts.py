"""What to distrust in a fit of the conditional model."""

from typing import Any

from dxtreme.conditional.request import Request
from dxtreme.doubts import Doubt, carried_by
from dxtreme.inference.estimates import search_doubts


def conditional_doubts(fit: Any, request: Request | None = None) -> list[Doubt]:
    """`request` is given when the fit is made. One from a store of format 1 is checked without."""
    of_data = [*carried_by(request.daily.series), *request.doubts] if request else []
    return [*of_data, *search_doubts(fit._dataset)]
