"""Transformers that were saved apart from their model, and `pandas.get_dummies` columns."""
