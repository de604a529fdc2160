"""Formulas as mathematics: MathML for pages, and LaTeX for papers."""

import re
import unicodedata
from html import escape
from typing import Protocol

from hepidemic.model import Formula
from hepidemic.model.formula import COMPARISONS
from hepidemic.model.printing import BINDING, binding, to_text
from hepidemic.report.document import Equation

_LETTERS = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi "
    "chi psi omega"
)
_CAPITALS = "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
GREEK = dict(zip(f"{_LETTERS} {_CAPITALS}".split(), "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ", strict=True))
_LONGEST_FRACTION = 70  # characters; a longer one is written on a line, where it can break


class Notation(Protocol):
    def word(self, text: str) -> str: ...
    def number(self, text: str) -> str: ...
    def sign(self, sign: str) -> str: ...
    def function(self, name: str) -> str: ...
    def bracket(self, inside: str, left: str = "(", right: str = ")") -> str: ...
    def pair(self, kind: str, first: str, second: str) -> str: ...
    def root(self, inside: str) -> str: ...


class MathML:
    def word(self, text: str) -> str:
        return f"<mi>{escape(GREEK.get(text, text))}</mi>"

    def number(self, text: str) -> str:
        return f"<mn>{text}</mn>"

    def sign(self, sign: str) -> str:
        shown = {"-": "−", "<=": "≤", ">=": "≥", "==": "=", "!=": "≠", "*": "×"}.get(sign, sign)
        spaced = ' lspace="0.2em" rspace="0.25em"' if sign not in ",*/" else ""
        return '<mspace width="0.17em"/>' if sign == " " else f'<mo{spaced} stretchy="false">{escape(shown)}</mo>'

    def function(self, name: str) -> str:
        return f'<mi mathvariant="normal">{name}</mi>'

    def bracket(self, inside: str, left: str = "(", right: str = ")") -> str:
        stretch = "" if "<mfrac" in inside else ' stretchy="false"'
        return f"<mrow><mo{stretch}>{left}</mo>{inside}<mo{stretch}>{right}</mo></mrow>"

    def pair(self, kind: str, first: str, second: str) -> str:
        return f"<m{kind}><mrow>{first}</mrow><mrow>{second}</mrow></m{kind}>"

    def root(self, inside: str) -> str:
        return f"<msqrt>{inside}</msqrt>"


class LaTeX:
    def word(self, text: str) -> str:
        if text in GREEK or text in GREEK.values():
            return f"\\{next(name for name, letter in GREEK.items() if text in (name, letter))} "
        return text if re.fullmatch(r"[A-Za-z]|[0-9]+", text) else f"\\textit{{{latex_text(text)}}}"

    def number(self, text: str) -> str:
        return text

    def sign(self, sign: str) -> str:
        signs = {"<=": r"\le", ">=": r"\ge", "==": "=", "!=": r"\ne", "*": r"\times", " ": r"\,"}
        return f"\\text{{ {sign} }}" if sign.isalpha() else f" {signs.get(sign, sign)} "

    def function(self, name: str) -> str:
        return f"\\operatorname{{{name}}}"

    def bracket(self, inside: str, left: str = "(", right: str = ")") -> str:
        return (
            f"\\left{left}{inside}\\right{right}"
            if "\\frac" in inside and len(inside) < 250
            else f"{left}{inside}{right}"
        )

    def pair(self, kind: str, first: str, second: str) -> str:
        return (
            f"\\frac{{{first}}}{{{second}}}"
            if kind == "frac"
            else f"{{{first}}}{'_' if kind == 'sub' else '^'}{{{second}}}"
        )

    def root(self, inside: str) -> str:
        return f"\\sqrt{{{inside}}}"


_ESCAPES = {
    **{character: f"\\{character}" for character in "#$%&_{}"},
    **{
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
    },
    **{
        "|": r"\textbar{}",
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
        "–": "--",
        "—": "---",
        "’": "'",
        "‘": "`",
        "“": "``",
        "”": "''",
    },
    **{
        "×": r"\ensuremath{\times}",
        "≤": r"\ensuremath{\le}",
        "≥": r"\ensuremath{\ge}",
        "²": r"\ensuremath{^2}",
    },
    **{letter: f"\\ensuremath{{\\{name}}}" for name, letter in GREEK.items()},
}


def latex_text(text: str) -> str:
    """Text that LaTeX prints and never obeys. `\\anychar` is defined in the document's preamble."""

    def one(character: str) -> str:
        if character in _ESCAPES:
            return _ESCAPES[character]
        if not character.isprintable():
            return " "
        return character if character.isascii() or "À" <= character <= "ÿ" else f"\\anychar{{{ord(character):04X}}}"

    return "".join(map(one, text))


def _name(node: Formula, notation: Notation) -> str:
    """`beta2` is a beta with a subscript, `S[young]` has one too, and `S_star` has a star."""
    base, _, labels = node.name.partition("[")
    starred, base = base.endswith("_star"), base.removesuffix("_star")
    indices = [*labels[:-1].split(","), *(arg.name for arg in node.args)]
    match = re.fullmatch(r"(\D+?)_?([\d₀-₉]+)", base) or re.fullmatch(r"([^_]+)_(.+)", base)
    if match and (len(match[1]) == 1 or match[1] in GREEK):
        base, indices = match[1], [unicodedata.normalize("NFKC", match[2]), *indices]
    text = notation.word(base)
    if subscripts := [notation.number(i) if re.fullmatch("[0-9]+", i) else notation.word(i) for i in indices if i]:
        text = notation.pair("sub", text, notation.sign(",").join(subscripts))
    return notation.pair("sup", text, notation.number("*")) if starred else text


def typeset(node: Formula, notation: Notation, least: int = 0) -> str:
    """The formula, in brackets if it binds less tightly than `least`."""
    op, args, level = node.op, node.args, binding(node)

    def part(i: int, least: int = 0) -> str:
        return typeset(args[i], notation, least)

    if op == "number":
        digits, _, power = f"{node.value:.7g}".partition("e")
        text = notation.number(digits)
        if power:
            tens = notation.pair("sup", notation.number("10"), notation.number(str(int(power))))
            text, level = tens if digits == "1" else text + notation.sign("*") + tens, BINDING["*"]
    elif op == "name":
        text = _name(node, notation)
    elif op == "+":
        text = "".join(terms(node, notation))
    elif op == "*":
        first = next(inner for inner in args[1].walk() if inner.op != "*" and inner.op != "^")
        text = (
            part(0, level) + notation.sign("*" if first.op == "number" else " ") + part(1, level + (first.op == "neg"))
        )
    elif (
        op == "/"
        and len(to_text(node)) <= 2 * _LONGEST_FRACTION
        and max(len(to_text(a)) for a in args) <= _LONGEST_FRACTION
    ):
        text = notation.pair("frac", part(0), part(1))
    elif op == "^":
        text = notation.pair("sup", part(0, level + 1), part(1))
    elif op in ("neg", "not"):
        text = notation.sign("-" if op == "neg" else op) + part(0, level)
    elif op in ("/", "and", "or", *COMPARISONS):
        text = part(0, level) + notation.sign(op) + part(1, level + 1)
    elif op == "sqrt":
        text = notation.root(part(0))
    elif op == "abs":
        text = notation.bracket(part(0), "|", "|")
    else:
        text = notation.function(op) + notation.bracket(notation.sign(",").join(part(i) for i in range(len(args))))
    return notation.bracket(text) if level < least else text


def terms(node: Formula, notation: Notation) -> list[str]:
    """A sum's terms with their signs. A line may break between them."""
    parts = node.args if node.op == "+" else (node,)
    return [
        notation.sign("-") + typeset(part.args[0], notation, 6)
        if part.op == "neg"
        else notation.sign("+") * bool(i) + typeset(part, notation, 5 * (len(parts) > 1))
        for i, part in enumerate(parts)
    ]


def equation(line: Equation, notation: Notation) -> list[str]:
    """The left side with its relation, and then each term of the right side."""
    left = typeset(line.left, notation)
    if line.rate:
        d = notation.function("d")
        left = notation.pair("frac", d + typeset(line.left, notation, 9), d + notation.word("t"))
    return [left + notation.sign(line.relation), *terms(line.right, notation)]
