"""Sections as a LaTeX document, to compile as it is or to copy into a paper."""

from collections.abc import Mapping, Sequence

from hepidemic.errors import InputError
from hepidemic.model.formula import Source
from hepidemic.model.parser import parse
from hepidemic.report.diagram import Diagram
from hepidemic.report.document import Block, Cell, Equations, Figure, Heading, Section, Symbol, Table, flatten
from hepidemic.report.typeset import LaTeX, equation, latex_text, typeset

_PREAMBLE = r"""\documentclass[10pt]{article}
\usepackage[a4paper,margin=2.2cm]{geometry}
\usepackage{amsmath,booktabs,longtable,array,graphicx,tikz,iftex}
% \anychar prints a character outside Latin-1. pdfLaTeX shows its code. XeLaTeX and LuaLaTeX
% show the character itself, once \setmainfont names a font that has it.
\ifPDFTeX
  \usepackage[utf8]{inputenc}
  \DeclareUnicodeCharacter{00D0}{D}\DeclareUnicodeCharacter{00F0}{d}
  \DeclareUnicodeCharacter{00DE}{Th}\DeclareUnicodeCharacter{00FE}{th}
  \newcommand{\anychar}[1]{[U+#1]}
\else
  \usepackage{fontspec}
  \newcommand{\anychar}[1]{\iffontchar\font"#1 \symbol{"#1}\else[U+#1]\fi}
\fi
% One equation, which breaks between its terms when it is too long for a line.
\newcommand{\eq}[1]{{\par\smallskip\raggedright\leftskip=2em\hangindent=3em\lineskip=4pt
  \noindent$\displaystyle #1$\par\smallskip}}
\setlength{\parindent}{0pt}
\setlength{\parskip}{4pt}
\begin{document}"""


def to_latex(title: str, sections: Sequence[Section], figure_files: Mapping[int, str] | None = None) -> str:
    """Charts are included from `figure_files`, by each figure's `id`, and left out if they have no file."""
    lines = [_PREAMBLE, f"\\begin{{center}}\\Large {latex_text(title)}\\end{{center}}"]
    for section in sections:
        lines.append(f"\\section*{{{latex_text(section.title)}}}")
        lines += [_block(block, figure_files or {}) for block in flatten(section.blocks)]
    return "\n\n".join([*filter(None, lines), "\\end{document}\n"])


def _block(block: Block, files: Mapping[int, str]) -> str:
    if isinstance(block, Heading):
        return f"\\subsection*{{{latex_text(block.text)}}}"
    if isinstance(block, Equations):
        return "\n".join(f"\\eq{{{''.join(equation(line, LaTeX()))}}}" for line in block.lines)
    if isinstance(block, Table):
        return _table(block) if block.shown and block.rows else ""
    if isinstance(block, Figure):
        picture = f"\\includegraphics[width=0.9\\linewidth]{{{files[id(block)]}}}" if id(block) in files else ""
        picture = _tikz(block.drawing) if isinstance(block.drawing, Diagram) else picture
        caption = f"\\par{{\\small {latex_text(block.caption)}}}"
        opening, closing = r"\begin{center}\begin{minipage}{\linewidth}\centering", r"\end{minipage}\end{center}"
        return picture and "\n".join([opening, picture, caption, closing])
    return latex_text(str(block))


def _cell(table: Table, cell: Cell) -> str:
    text = table.text(cell)
    if isinstance(cell, Symbol) or (isinstance(cell, float) and "e" in text):
        try:
            return f"${typeset(parse(Source(text, '')), LaTeX())}$"
        except InputError:  # a name such as S[15-24] is not a formula
            pass
    return latex_text(text)


def _table(table: Table) -> str:
    lengths = [
        max(len(name) / 2, *(len(table.text(row[i])) for row in table.rows)) for i, name in enumerate(table.columns)
    ]
    long = [length > 24 for length in lengths]
    room = max(
        0.25,
        0.97 - sum(0.011 * length + 0.028 for length, wraps in zip(lengths, long, strict=True) if not wraps),
    )
    wrapped = f">{{\\raggedright\\arraybackslash}}p{{{room / max(sum(long), 1) - 0.028:.2f}\\linewidth}}"
    layout = "".join(
        wrapped if wraps else "r" if number else "l" for wraps, number in zip(long, table.numeric, strict=True)
    )
    rows = [" & ".join(_cell(table, cell) for cell in row) + r" \\" for row in table.rows]
    head = " & ".join(map(latex_text, table.columns)) + r" \\ \midrule \endhead"
    opening = f"{{\\small {latex_text(table.caption)}\\nopagebreak\n\\begin{{longtable}}{{{layout}}}\\toprule"
    return "\n".join([opening, head, *rows, r"\bottomrule", r"\end{longtable}}"])


def _tikz(diagram: Diagram) -> str:
    def at(point: tuple[float, float]) -> str:
        return f"({point[0]:.1f},{point[1]:.1f})"

    lines = [r"\begin{tikzpicture}[x=0.75pt,y=-0.75pt,>=latex]"]
    for box in diagram.boxes:
        name = typeset(parse(Source(box.name, "")), LaTeX())
        about = f"\\\\[-2pt]\\tiny {latex_text(box.about)}" if box.about else ""
        style = (
            f"draw,rounded corners,align=center,fill={'orange' if box.infected else 'blue'}!12,minimum "
            f"width={0.75 * box.width:.0f}pt,minimum height=34pt"
        )
        lines.append(f"\\node[{style}] at {at(box.centre)} {{${name}${about}}};")
    for arrow in diagram.arrows:
        first, second = (
            ((end[0] + 2 * arrow.control[0]) / 3, (end[1] + 2 * arrow.control[1]) / 3)
            for end in (arrow.start, arrow.end)
        )
        lines.append(
            f"\\draw[->{',thick,orange!70!black' * arrow.new_infection}] {at(arrow.start)} .. controls "
            f"{at(first)} and {at(second)} .. {at(arrow.end)};"
        )
        lines.append(f"\\node at {at(arrow.label_at)} {{\\scriptsize {latex_text(arrow.label)}}};")
    picture = "\n".join([*lines, r"\end{tikzpicture}"])
    return f"\\resizebox{{\\linewidth}}{{!}}{{{picture}}}" if diagram.bounds[2] - diagram.bounds[0] > 620 else picture
