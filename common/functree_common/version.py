"""The release version, which all distributions share."""

VERSION = "0.1.0"
