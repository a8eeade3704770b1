"""One module per query, named after its route. The module's ``QUERY`` is the query class.

Listing the routes imports no module, which keeps the command line's help fast.
"""

from importlib import import_module
from pkgutil import iter_modules
from typing import Any

ROUTES = [
    info.name.replace("_", "-") for info in iter_modules(__path__) if info.name[0] != "_" and info.name != "query"
]


def load_query_class(route: str) -> Any:
    """Import and return the ``Query`` subclass for ``route``."""
    if route not in ROUTES:
        raise LookupError(f"There is no query {route!r}.")
    return import_module(f"{__name__}.{route.replace('-', '_')}").QUERY
