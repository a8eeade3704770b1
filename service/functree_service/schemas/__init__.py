"""Request models and field parsing that the HTTP process and the compute processes share."""
