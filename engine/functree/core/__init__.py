"""Models, features and errors, as plain arrays and records."""
