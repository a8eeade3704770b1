"""The compiled loops over an ensemble. They do not check indices."""
