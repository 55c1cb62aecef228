"""A table of formatted text, and its writers. Text from users stays text in every format."""

import csv
import io
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

_MARKDOWN_SPECIAL = re.compile(r"[\\`*\[\]<>|$&~#]|(?<![^\W_])_|_(?![^\W_])")
_LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After the \\ that ends a row, these would be read as its options.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "`": r"\textasciigrave{}",
    "±": r"$\pm$",
    "−": "$-$",
    "Γ": r"$\Gamma$",
    "σ": r"$\sigma$",
    "ξ": r"$\xi$",
    "ε": r"$\varepsilon$",
}


@dataclass(frozen=True)
class Table:
    title: str
    columns: list[str]
    rows: list[list[str]]
    notes: list[str] = field(default_factory=list)


def one_line(text: str) -> str:
    """Without line breaks, and without control characters, which a terminal would obey."""
    return " ".join("".join(sign if sign.isprintable() else " " for sign in text).split())


def to_markdown(tables: Sequence[Table], lines: Sequence[str] = ()) -> str:
    blocks = []
    for table in tables:
        header, *rows = (f"| {' | '.join(map(_markdown, row))} |" for row in (table.columns, *table.rows))
        grid = "\n".join([header, "|" + "---:|" * len(table.columns), *rows])
        blocks += [f"## {_markdown(table.title)}", grid, *map(_markdown, table.notes)]
    return "\n\n".join([*blocks, *map(_markdown, lines)]) + "\n"


def _markdown(text: str) -> str:
    return _MARKDOWN_SPECIAL.sub(r"\\\g<0>", one_line(text))


def to_latex(tables: Sequence[Table], lines: Sequence[str] = ()) -> str:
    """Floats to \\input. The closing lines go under the first."""
    out = [r"% Needs \usepackage{booktabs}"]
    for place, table in enumerate(tables):
        header, *rows = (" & ".join(map(_latex, row)) + r" \\" for row in (table.columns, *table.rows))
        out += [r"\begin{table}", r"\centering", rf"\caption{{{_latex(table.title)}}}"]
        out += [rf"\begin{{tabular}}{{{'r' * len(table.columns)}}}", r"\toprule", header, r"\midrule", *rows]
        out += [r"\bottomrule", r"\end{tabular}"]
        out += [rf"\par{{\footnotesize {_latex(note)}\par}}" for note in (*table.notes, *(() if place else lines))]
        out += [r"\end{table}"]
    return "\n".join(out) + "\n"


def _latex(text: str) -> str:
    return "".join(_LATEX.get(sign, sign) for sign in one_line(text))


def to_csv(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Numbers in full, and an empty cell for what is unknown."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([_cell(value) for value in row] for row in (columns, *rows))
    return text.getvalue()


def _cell(value: object) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    text = one_line(str(value))
    try:
        float(text)
    except ValueError:
        if text.startswith(("=", "+", "-", "@")):  # a spreadsheet would run it as a formula
            return f"'{text}"
    return text
