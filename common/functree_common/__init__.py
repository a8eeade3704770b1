"""Internal code that the library and the client share, so that both behave identically."""
