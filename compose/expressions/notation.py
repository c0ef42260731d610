"""Printing: plain text that reads as it was typed, and LaTeX that both MathJax and matplotlib can typeset."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

#: How tightly each kind of notation binds, as in Python.
LOOSE, SUM, PRODUCT, UNARY, POWER, ATOMIC = range(6)
#: A tree that shares its branches can have a text of exponential length.
LONGEST_TEXT = 2_000_000
LONGEST_LATEX = 2_000


class Notation(NamedTuple):
    """Templates with one `%s` for each operand. An operand that binds less than it `needs` gets brackets."""

    text: str
    latex: str
    binding: int = ATOMIC
    needs: tuple[int, ...] = ()


class Printable:
    """Anything that prints through a notation and operands."""

    notation: Notation
    operands: tuple[Any, ...] = ()

    def __repr__(self) -> str:
        return short(self, LONGEST_TEXT)

    def _repr_latex_(self) -> str:
        return f"${latex(self)}$"


_ESCAPES = {
    "\\": r"{\backslash}",
    "^": r"{\wedge}",
    "~": r"{\sim}",
    " ": r"\ ",
    '"': "{''}",
    "`": "{'}",
    "'": "{'}",
    **{character: "\\" + character for character in "_$%#{}"},
    "&": r"\text{\&}",
    # The braces keep markup from forming when the LaTeX sits in HTML or Markdown.
    **{character: "{" + character + "}" for character in "<>[]*"},
}


@functools.lru_cache(maxsize=1024)
def latex_text(name: str) -> str:
    """Users' text as upright characters, for use inside a formula."""
    escaped = "".join(_ESCAPES.get(character, character if character.isprintable() else r"\ ") for character in name)
    return rf"\mathrm{{{escaped}}}" if escaped else r"\ "


def named(name: str) -> Notation:
    return Notation(name, name if len(name) == 1 and name.isalpha() else latex_text(name))


def number_text(value: complex) -> str:
    return f"({value:.6g})" if isinstance(value, complex) else f"{value:.6g}"


def number(value: complex) -> Notation:
    text = number_text(value)
    mantissa, _, exponent = text.partition("e")
    binding = UNARY if text.startswith("-") else ATOMIC
    if exponent and not isinstance(value, complex):
        return Notation(text, rf"{{{mantissa}\times 10^{{{int(exponent)}}}}}", binding)
    return Notation(text, text.replace("inf", r"\infty "), binding)


def shape_text(shape: tuple[int, ...], kind: str = "array") -> str:
    return f"<{'x'.join(map(str, shape))} {kind}>"


def bulk(shape: tuple[int, ...], kind: str) -> Notation:
    """Data that is too large to print."""
    return Notation(shape_text(shape, kind), "[" + r"{\times}".join(map(str, shape)) + "]")


def setting_text(value: Any) -> str:
    """An index or an option as it was typed, if that is short."""
    if isinstance(value, slice):
        bounds = ":".join("" if end is None else str(end) for end in (value.start, value.stop))
        return bounds if value.step is None else f"{bounds}:{value.step}"
    if isinstance(value, np.ndarray | np.generic):
        return shape_text(value.shape) if value.size > 6 else setting_text(value.tolist())
    if isinstance(value, float):
        return number_text(value)
    if isinstance(value, list | tuple | range) and len(value) > 8:
        return shape_text((len(value),), "list")
    text = "..." if value is Ellipsis else repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


_LATEX_CALLS = {
    "abs": r"\left|%s\right|",
    "l1": r"\left\Vert %s\right\Vert _1",
    "norm1": r"\left\Vert %s\right\Vert _1",
    "norm2": r"\left\Vert %s\right\Vert _2",
    "norm_inf": r"\left\Vert %s\right\Vert _\infty ",
    "nuclear_norm": r"\left\Vert %s\right\Vert _{*}",
    "sum_squares": r"{\left\Vert %s\right\Vert _2^2}",
    "square": r"{\left(%s\right)^2}",
    "pos": r"\left(%s\right)_{+}",
    "sqrt": r"\sqrt{%s}",
    "sum": r"\sum \left(%s\right)",
    "gradient": r"\nabla \left(%s\right)",
    "lambda_max": r"\lambda_{\max}\left(%s\right)",
    "sigma_max": r"\sigma_{\max}\left(%s\right)",
}


def call(name: str, count: int = 1, /, *settings: Any, listed: bool = False, **options: Any) -> Notation:
    """A function of `count` operands, in a list if `listed`. Options that are None or False are not shown."""
    extras = [setting_text(setting) for setting in settings]
    extras += [f"{key}={setting_text(val)}" for key, val in options.items() if val is not None and val is not False]
    operands = ", ".join(["%s"] * count)
    operands = f"[{operands}]" if listed else operands
    text = f"{name}({', '.join([operands, *extras])})"
    if count == 1 and not extras and name in _LATEX_CALLS:
        return Notation(text, "{" + _LATEX_CALLS[name] + "}")
    return Notation(text, rf"{latex_text(name)}\left({', '.join([operands, *map(latex_text, extras)])}\right)")


def _pieces(root: Printable, as_latex: bool, levels: float) -> Iterator[str]:
    """The text from left to right; what lies more than `levels` brackets or calls deep becomes dots."""
    opening, closing = (r"\left(", r"\right)") if as_latex else ("(", ")")
    pending: list[Any] = [(root, LOOSE, 0)]
    while pending:
        item = pending.pop()
        if isinstance(item, str):
            yield item
            continue
        node, needed, level = item
        text, typeset, binding, needs = node.notation
        operands = node.operands
        if level > levels and operands:
            yield r"\ldots "
            continue
        between = (typeset if as_latex else text).split("%s", len(operands))
        if binding < needed:
            yield opening
            pending.append(closing)
        inner = level + (binding == ATOMIC or binding < needed)
        for position in range(len(operands), 0, -1):
            pending += [between[position], (operands[position - 1], needs[position - 1] if needs else LOOSE, inner)]
        yield between[0]


def _joined(pieces: Iterator[str], limit: int) -> str:
    """The pieces together, up to the first that passes the limit."""
    kept, length = [], 0
    for piece in pieces:
        kept.append(piece)
        length += len(piece)
        if length > limit:
            break
    return "".join(kept)


def short(expression: Printable, limit: int = 100) -> str:
    """The `repr`, cut to a line."""
    text = _joined(_pieces(expression, False, np.inf), limit)
    return text if len(text) <= limit else text[: limit - 3] + "..."


def latex(expression: Printable) -> str:
    """An expression, constraint or objective as LaTeX, without the dollars. One that is too long is cut, as text."""
    formula = _joined(_pieces(expression, True, levels=6), LONGEST_LATEX)
    return formula if len(formula) <= LONGEST_LATEX else latex_text(short(expression))
