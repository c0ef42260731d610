"""Convex atoms."""
