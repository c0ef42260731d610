"""The modelling vocabulary."""
