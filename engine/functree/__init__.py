"""Explain a tabular model by its main effects and interactions.

>>> functree.explain(rows, model=model).strengths(limit=1)[0]["features"]
['age']

The names in ``__all__`` are the whole public interface; every submodule is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from functree_common.errors import InputError
from functree_common.version import VERSION

__version__ = VERSION
__all__ = [
    "Explanation",
    "FunctionTreeClassifier",
    "FunctionTreeRegressor",
    "InputError",
    "compare",
    "explain",
    "export_model",
    "load",
]


def _create_instance(class_name: str) -> object:
    """Return an uninitialized instance of a public class. Pickles name this function: never rename it."""
    cls = _import_name(class_name)
    return cls.__new__(cls)


def _import_name(name: str) -> Any:
    """Import ``name`` on first use, because numba, polars and scikit-learn take seconds to import."""
    return getattr(import_module("functree.estimators" if name.startswith("FunctionTree") else "functree.api"), name)


if TYPE_CHECKING:
    from functree.api import Explanation, compare, explain, export_model, load
    from functree.estimators import FunctionTreeClassifier, FunctionTreeRegressor
else:

    def __getattr__(name):
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return _import_name(name)

    def __dir__():
        return [*__all__, "__version__"]
