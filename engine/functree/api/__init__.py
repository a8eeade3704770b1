"""The public Python API."""

from functree.api.comparison import ModelComparison, compare
from functree.api.construction import explain
from functree.api.explanation import Explanation, load
from functree.api.model_export import export_model
from functree.api.results import Drift, Evaluation

__all__ = ["Drift", "Evaluation", "Explanation", "ModelComparison", "compare", "explain", "export_model", "load"]
