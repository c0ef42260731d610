"""Races between methods: what they cost, how they converge, and what their theorems promise."""

from compose.teaching.race import compare

__all__ = ["compare"]
