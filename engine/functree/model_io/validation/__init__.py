"""Checks that a model matches the table that it is explained on."""
