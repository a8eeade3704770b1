"""Startup, supervision and shutdown of the ``functree serve`` and ``functree worker`` processes."""
