"""Function trees as scikit-learn estimators, for use without a service."""

from functree.estimators.classifier import FunctionTreeClassifier
from functree.estimators.regressor import FunctionTreeRegressor

__all__ = ["FunctionTreeClassifier", "FunctionTreeRegressor"]
