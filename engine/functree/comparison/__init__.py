"""Comparison of two models on the same rows, and the release gate that checks the changes."""
