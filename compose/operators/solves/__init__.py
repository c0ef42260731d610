"""Solves with Σ Aᵢᵀ diag(wᵢ) Aᵢ + diag(shift): one file for each kind of structure."""
