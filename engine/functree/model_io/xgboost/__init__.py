"""Readers of XGBoost models in JSON, UBJSON and the legacy binary format."""
