"""The engine's interface to the service, the workers and the command line. It is not public.

Those packages import only this one, ``functree.schemas`` and the public names. The modules are
split by import cost. This one needs no third-party library, so that ``--help`` stays fast.

- ``tables``: reading and writing tables and records; imports polars.
- ``scoring``: what a client of a live model needs.
- ``analyses``: building, storing and probing an analysis; imports numba.
- ``queries``: validating and running a query.
- ``rendering``: HTML pages and text summaries of results.
"""

from functree.core.errors import LimitError, Notice, UnknownFormatError
from functree.core.names import escape_control_characters, format_list, quote_text
from functree.queries import ROUTES, load_query_class

__all__ = [
    "ROUTES",
    "LimitError",
    "Notice",
    "UnknownFormatError",
    "escape_control_characters",
    "format_list",
    "load_query_class",
    "quote_text",
]
