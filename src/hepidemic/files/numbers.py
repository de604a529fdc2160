"""Numbers as people type them into a field or a command."""

import math
import re
import unicodedata

from hepidemic.errors import InputError

_WORDS = {"thousand": 1e3, "k": 1e3, "million": 1e6, "m": 1e6, "billion": 1e9, "bn": 1e9}
_SHARES = {"%": 0.01, "per cent": 0.01, "percent": 0.01, "‰": 0.001}
_USUAL_BASES = {100: "%", 1000: " per 1,000", 100_000: " per 100,000"}


def typed_number(text: str, what: str, *, whole: bool = False) -> float:
    """0.5, 0,5, 1/6, 2e-9, 30%, 13 per 1,000, 1,400,000 or 1.4 million.

    A `whole` number is an amount: it cannot be a share, and only there is 1,400 beyond doubt.
    """
    plain = unicodedata.normalize("NFKC", text).strip().lower().replace("−", "-")
    if whole and is_typed_as_share(plain):
        hint = "Type the number itself, such as 20,000."
        raise InputError(f'"{text[:40]}" is a share, where an amount is needed', place=what, hint=hint)
    plain = re.sub(r"\s*(?:per|/)\s*(100|10{0,2}(?:[,. ]?000)+)$", lambda base: "/" + re.sub(r"\D", "", base[1]), plain)
    factors = _WORDS | _SHARES
    word = next((word for word in factors if re.search(rf"\d\s*{word}$", plain)), "")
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
    if word or "per" in text:
        value = float(f"{value * factors.get(word, 1):.15g}")
    if not math.isfinite(value):
        example = "6,100,000 or 6.1 million" if whole else "0.5, 1/6 or 2e-9"
        message = f'"{text[:40]}" is not a number' if plain else "a number is needed"
        raise InputError(message, place=what, hint=f"Type one such as {example}.")
    return value


def is_typed_as_share(text: str) -> bool:
    """Whether some text is in the manner of 30% or 13 per 1,000."""
    return bool(re.search(r"[%％‰]|per ?cent|per\s*1", text.lower()))


def likely_meant(value: float, low: float, high: float) -> str:
    """A question, if a value is above the range of a share or a rate but would fit it in per cent or the like."""
    if not high <= 1 < value:
        return ""
    for base, sign in _USUAL_BASES.items():
        if low <= value / base <= high:
            return f"Did you mean {value:g}{sign}? That is {value / base:g}."
    return ""
