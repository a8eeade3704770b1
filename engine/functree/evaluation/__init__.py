"""Evaluation of a model against outcomes: metrics, confirmation of effects, and error segments."""
