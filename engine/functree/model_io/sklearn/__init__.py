"""Readers of scikit-learn estimators and transformers."""
