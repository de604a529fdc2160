"""The thousands or millions that a table's figures are counted in, as its header, title or notes say."""

import re

from hepidemic.data.words import fold

_BEFORE = r"(?:[(\[x×*:_] ?|\b(?:in|en|em|units?|of) )"
_AFTER = r"(?:'?s\b|(?= ?(?:[)\]]|$))| (?:persons?|people|inhabitants))"


def _digits(pattern: str) -> str:
    """A power of ten is a unit in "(1,000)", "x 1000" and "1000s", and not in "towns over 1,000"."""
    return rf"{_BEFORE}{pattern}{_AFTER}|(?<![\d,.]){pattern}'?s\b"


def _sign(characters: str) -> str:
    """The character for ten thousand begins many place names too."""
    return rf"(?<![\d十百千每])(?:{characters})(?: ?[人名명]|\)|$)"


_UNITS = {
    1e3: r"\b(?:thousands?|thous|thsd|ths|tsd|tausend\w*|milliers?|milhar(?:es)?|migliaia|duizend\w*|tusen\w*|tys|ribu"
    r"|тыс\w*|тис)\b|\b(?:en|em) mil(?:es)?\b|\bmiles de\b|\((?:miles|mil|k)\)|[ _]k$|\bmil (?:hab|pess|pers)"
    rf"|(?<![\d,.'’])['’‘`]?000(?:'?s)?(?![\d,.])|{_digits(r'1[ ,.’]?000')}|10\^3|{_sign('千|천')}",
    1e4: rf"\b(?:ten|tens of) thousands?\b|{_digits('10[ ,.’]?000')}|10\^4|{_sign('万|萬|만')}",
    1e5: rf"\b(?:lakhs?|hundreds?(?: of)? thousands?)\b|{_digits('100[ ,.’]?000')}|10\^5|{_sign('十万|十萬')}",
    1e6: r"\b(?:million\w*|millon(?:es)?|milh(?:ao|oes)|milion\w*|miljoen\w*|mio|mln|mn|juta|млн)\b|\(m\)"
    rf"|{_digits('1[ ,.’]?000[ ,.’]?000')}|10\^6|{_sign('百万|百萬|백만')}",
    1e7: rf"\bcrores?\b|{_sign('千万|千萬')}",
    1e8: _sign("亿|億|억"),
    1e9: r"\b(?:billions?|bn)\b",
}
_NO_UNIT = re.compile(
    r"(?:\b(?:per|por|pour|pro|je|nearest|over|under|above|than)|/|每) ?(?:\d[\d ,.]*)?\w*"
    r"|\d[\d.,]* (?:million|thousand)\b"
)


def multipliers(text: str) -> set[float]:
    """Every unit that a text names. "Per thousand" and "to the nearest thousand" name none."""
    text = _NO_UNIT.sub("", fold(re.sub("10([³⁴⁵⁶])", r"10^\1", text)))
    text = re.sub(r"(?<=\d) (?=000)", "", re.sub(r"_(?=[a-z]{2})", " ", text))
    found = {size for size, pattern in _UNITS.items() if re.search(pattern, text)}
    return found - {1e3} if found & {1e4, 1e5} else found
