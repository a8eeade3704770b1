"""Running the library for a request, in processes that can be limited and killed.

    HTTP process: scheduler ── socket ── compute process ◀── forked by ── fork server

An operation is a module-level function of a ``Workspace`` and annotated arguments, which travel as
JSON. It returns a pydantic model or a ``Content``.
"""
