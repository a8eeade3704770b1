"""Builders that create an analysis from any source. ``dispatch.build_analysis`` is the entry point."""
