"""Readers for tree ensembles in files and fitted objects, and their binding to a table's columns."""
