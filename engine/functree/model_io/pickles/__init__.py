"""Parsers that read pickle, joblib and skops files as data, without executing them."""
