"""Solves a model with distributed rows through samples of them, in a few passes. docs/dask.md states the method."""

from compose.driver.sampling.rounds import Rounds
from compose.driver.sampling.rows import Held, suits_sampling

__all__ = ["Held", "Rounds", "suits_sampling"]
