"""A plan as mathematics. Importing this package loads SymPy."""

from compose.report.maths.page import typeset

__all__ = ["typeset"]
