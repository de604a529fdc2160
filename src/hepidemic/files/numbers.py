"""Numbers as people type them into a field or a command."""

import math
import re
import unicodedata

from hepidemic.errors import InputError

_WORDS = {"thousand": 1e3, "k": 1e3, "million": 1e6, "m": 1e6, "billion": 1e9, "bn": 1e9, "%": 0.01}


def typed_number(text: str, what: str, *, whole: bool = False) -> float:
    """0.5, 0,5, 1/6, 2e-9, 30%, 1,400,000 or 1.4 million. Only for a `whole` number is 1,400 beyond doubt."""
    plain = unicodedata.normalize("NFKC", text).strip().lower().replace("−", "-")
    word = next((word for word in _WORDS if re.search(rf"\d\s*{word}$", plain)), "")
    digits = re.sub(r"(?<=\d)[ '’_](?=\d{3})", "", plain.removesuffix(word).strip())
    grouped = re.fullmatch(r"-?[1-9]\d{0,2}([,.])(?:\d\d,)*\d{3}(\1\d{3})*", digits)
    if grouped and (digits.count(grouped[1]) > 1 or (whole and not word)):
        digits = digits.replace(grouped[1], "")
    elif grouped and grouped[1] == ",":
        either = f"{digits.replace(',', '')} or {digits.replace(',', '.')}"
        raise InputError(f'"{text}" could mean {either}', place=what, hint="Type the one that you mean.")
    elif re.fullmatch(r"-?\d{1,3}(,\d{3})+\.\d+", digits):
        digits = digits.replace(",", "")
    top, slash, bottom = digits.replace(",", ".").partition("/")
    try:
        value = float(top) / (float(bottom) if slash else 1)
    except (ValueError, ZeroDivisionError):
        value = math.nan
    if word:
        value = float(f"{value * _WORDS[word]:.15g}")
    if not math.isfinite(value):
        example = "6,100,000 or 6.1 million" if whole else "0.5, 1/6 or 2e-9"
        message = f'"{text[:40]}" is not a number' if plain else "a number is needed"
        raise InputError(message, place=what, hint=f"Type one such as {example}.")
    return value
