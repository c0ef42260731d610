"""Which method to run, and why not the others."""

from compose.planner.choice import Choice, Decision, Prepared, Successor
from compose.planner.registry import METHODS

__all__ = ["METHODS", "Choice", "Decision", "Prepared", "Successor"]
