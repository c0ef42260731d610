"""How things display in Jupyter."""

import html
from collections.abc import Iterable, Mapping, Sequence

from compose.expressions import Constraint, Objective, latex

MOST_CONSTRAINTS = 10


class Latex(str):
    """LaTeX for display mode, which a notebook typesets."""

    def _repr_latex_(self) -> str:
        return f"$$\n{self}\n$$"


def model_lines(objective: Objective, constraints: Sequence[Constraint]) -> list[str]:
    shown = [latex(constraint) for constraint in constraints[:MOST_CONSTRAINTS]]
    if len(constraints) > MOST_CONSTRAINTS:
        shown.append(rf"\text{{and {len(constraints) - MOST_CONSTRAINTS} more}}")
    leads = [r"\text{subject to}\quad ", *[r"\phantom{\text{subject to}}\quad "] * MOST_CONSTRAINTS]
    return [latex(objective), *(lead + line for lead, line in zip(leads, shown, strict=False))]


def model_latex(objective: Objective, constraints: Sequence[Constraint]) -> Latex:
    rows = " \\\\\n".join(f"&{line}" for line in model_lines(objective, constraints))
    return Latex(f"\\begin{{aligned}}\n{rows}\n\\end{{aligned}}")


def _text(text: str) -> str:
    """Markup is escaped, and each dollar or backslash stands alone so that MathJax finds no delimiter."""
    return html.escape(text).replace("$", "<span>$</span>").replace("\\", "<span>\\</span>")


def html_row(cells: Iterable[str], tag: str = "td", span: int = 1) -> str:
    """The last cell covers `span` columns."""
    *others, last = (f'style="text-align:left">{_text(cell)}</{tag}>' for cell in cells)
    return "<tr>" + "".join(f"<{tag} {cell}" for cell in others) + f'<{tag} colspan="{span}" {last}</tr>'


def html_table(rows: Iterable[str], caption: str = "") -> str:
    below = f'<caption style="caption-side:bottom;text-align:left">{_text(caption)}</caption>' * bool(caption)
    return f'<table class="tex2jax_ignore mathjax_ignore">{below}{"".join(rows)}</table>'


def as_html(sections: Mapping[str, Sequence[tuple[str, str]]]) -> str:
    rows = (html_row([heading], "th", 2) + "".join(map(html_row, pairs)) for heading, pairs in sections.items())
    return html_table(rows)
