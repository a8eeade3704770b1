"""Fit diagnostics: fidelity, entanglement, target leakage and stability."""
