"""Units as people write them, from the spellings that files have."""

import re

_SYMBOLS = {
    r"(deg(ree)?s?[ _]?)(c|celsius)|celsius": "°C",
    r"(deg(ree)?s?[ _]?)(f|fahrenheit)|fahrenheit": "°F",
    r"(deg(ree)?s?[ _]?)(k|kelvin)|kelvin": "K",
    r"percent": "%",
    r"1|none|dimensionless": "",
}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def written(units: object) -> str:
    """Units for display, such as "°C" for "degree_C", and "kg m⁻² s⁻¹" for "kg m**-2 s**-1"."""
    text = str(units or "").strip()
    for spelling, symbol in _SYMBOLS.items():
        if re.fullmatch(spelling, text, re.IGNORECASE):
            return symbol
    power = r"(?<=[a-zA-Z])(?:\*\*|\^)?(-?\d)(?=$|[ ./])"
    return re.sub(power, lambda found: found[1].translate(_SUPERSCRIPTS), text)
