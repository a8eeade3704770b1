"""Writing to standard output and standard error."""

import os
from typing import TextIO


def write_text(text: str, stream: TextIO) -> None:
    """Write ``text`` to ``stream``, ignoring a broken pipe so that the exit code is unaffected."""
    try:
        stream.write(text.encode(stream.encoding, "backslashreplace").decode(stream.encoding))
        stream.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
