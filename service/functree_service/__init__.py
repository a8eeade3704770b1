"""The HTTP API and the command line. Internal: the routes and flags are the interface."""
