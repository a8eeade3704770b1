"""Readers of CatBoost models in JSON and CBM."""
