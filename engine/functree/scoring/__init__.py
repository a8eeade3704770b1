"""Calls to a model that is not read exactly, so that queries use its own predictions."""
