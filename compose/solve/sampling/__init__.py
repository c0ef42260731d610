"""Solves a model with distributed rows through samples of them, in a few passes. docs/dask.md states the method."""

from compose.solve.sampling.rounds import Rounds
from compose.solve.sampling.rows import Held, suits_sampling

__all__ = ["Held", "Rounds", "suits_sampling"]
