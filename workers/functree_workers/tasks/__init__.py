"""The task of each job kind: load from the store, call the engine, and return the result to store."""
