"""Explanations, LaTeX, plots and progress."""
