"""The store, jobs, tasks and outbound calls. Nothing in this package is a public interface."""
