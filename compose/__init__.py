"""A modelling language and compiler for convex optimisation."""
