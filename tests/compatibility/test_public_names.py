"""The public Python interface is stable. Names may be added to this snapshot, but never changed."""

import inspect
import subprocess
import sys

import pytest

import functree
import functree_client
from functree import Explanation, FunctionTreeClassifier, FunctionTreeRegressor
from functree.api import results
from functree.api.comparison import ModelComparison
from functree_client import Client, Comparison, ServiceError, Surrogate, _results

GRID = "features * given grid points method output"
ESTIMATOR = {
    "__init__": "* max_order max_nodes forbid smoother loss trees categorical one_hot random_state n_jobs",
    "fit": "X y sample_weight * group_by time_order",
    "predict": "X",
    "strengths": "* max_order output",
    "partial_dependence": GRID,
    "interaction": GRID,
    "ale": "feature * points output",
    "attributions": "X * output",
    "explanation_": None,
    "warnings_": None,
}
EXPLAIN = (
    "data * predict model preprocessor predictions prediction_column target classes features ignore "
    "categorical one_hot weights feature_groups group_by time_order exposure model_file "
    "model_columns model_levels model_rounds scale options probe_rows summary_tree read name "
    "tags pinned progress"
)
OUTCOMES = "target classes weights exposure group_by time_order unweighted unit_exposure held_out"
COMPARE = f"base candidate * rules data history {OUTCOMES} read name tags pinned progress"
GRID_IN_UNITS = "features * given grid points method units rows output basis as_frame"
RESULT = {
    "partial_dependence": GRID_IN_UNITS,
    "interaction": GRID_IN_UNITS,
    "html": "* progress",
    "delete": "",
    "log_to_mlflow": "run_id",
}
REASONS = "interactions baseline top direction keep units by output basis max_model_rows read"
EXPLANATION = RESULT | {
    "report": "",
    "strengths": "* min_order max_order min_strength feature limit output basis as_frame",
    "ale": "feature * points units rows output basis as_frame",
    "ice": "feature * data rows centered points units output basis read",
    "regions": "feature * max_regions points output basis",
    "sql": "table * keep output",
    "tree": "* output",
    "predict": "data * units output basis read as_frame",
    "attributions": f"data * {REASONS} as_frame format progress",
    "batch": f"data out * {REASONS} format progress",
    "search": "* max_order method data weights unweighted output read progress",
    "bootstrap": "* replicates variants seed output progress",
    "evaluate": f"data * {OUTCOMES} split_by predictions prediction_column basis read name tags pinned progress",
    "drift": "data * baseline split_by weights unweighted units rules basis read name tags pinned progress",
}
CHECK = {"result": None, "html": "* progress", "delete": "", "log_to_mlflow": "run_id"}
COMPARISON = RESULT | {"result": None, "passed": None}
PLOT = {"plot": "features keywords * kind ax"}
PUBLIC_MEMBERS = {
    FunctionTreeRegressor: ESTIMATOR | {"fit": f"{ESTIMATOR['fit']} exposure", "predict": "X exposure"},
    FunctionTreeClassifier: ESTIMATOR | {"predict_proba": "X", "decision_function": "X"},
    Client: {
        "__init__": "url * api_key timeout job_timeout retries",
        "explain": EXPLAIN,
        "surrogate": "id",
        "compare": COMPARE,
        "request": "method path * params json",
        "close": "",
    },
    Surrogate: EXPLANATION,
    Explanation: EXPLANATION | PLOT | {"save": "path * progress", "plot_attributions": "data keywords * ax"},
    Comparison: COMPARISON,
    ModelComparison: COMPARISON | PLOT,
    results.Evaluation: CHECK | {"plot": "feature * output ax"},
    _results.Evaluation: CHECK,
    results.Drift: CHECK | {"passed": None, "plot": "* group output ax"},
    _results.Drift: CHECK | {"passed": None},
    ServiceError: {"__init__": "detail * status type title job_id"},
}
FUNCTIONS = {
    "compare": f"{COMPARE} n_jobs",
    "explain": f"{EXPLAIN} n_jobs",
    "export_model": "model X path",
    "load": "path * model preprocessor predict n_jobs",
}


def format_parameters(member):
    """Return the parameter names of ``member``, with "*" before keyword-only ones; None if not a
    function.
    """
    if not inspect.isfunction(member):
        return None
    parameters = [parameter for parameter in inspect.signature(member).parameters.values() if parameter.name != "self"]
    positional = [parameter.name for parameter in parameters if parameter.kind is not parameter.KEYWORD_ONLY]
    keywords = [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]
    return " ".join(positional + (["*", *keywords] if keywords else []))


def test_exports_match_snapshot():
    classes = ["Explanation", "FunctionTreeClassifier", "FunctionTreeRegressor", "InputError"]
    assert functree.__all__ == [*classes, *FUNCTIONS]
    assert {name: format_parameters(getattr(functree, name)) for name in FUNCTIONS} == FUNCTIONS
    assert functree_client.__all__ == ["Client", "Comparison", "ServiceError", "Surrogate"]


@pytest.mark.parametrize("public_class", PUBLIC_MEMBERS)
def test_public_members_and_parameters_match_snapshot(public_class):
    functree_bases = [base for base in public_class.__mro__ if base.__module__.startswith("functree")]
    names = {name for base in functree_bases for name in vars(base) if not name.startswith("_")}
    # Generated by scikit-learn.
    names -= {f"set_{method}_request" for method in ("fit", "predict", "score")}
    names |= PUBLIC_MEMBERS[public_class].keys() & {"__init__"}
    assert {name: format_parameters(getattr(public_class, name)) for name in names} == PUBLIC_MEMBERS[public_class]


@pytest.mark.parametrize(
    ("package", "forbidden_modules"),
    [("functree", {"numpy", "numba", "sklearn"}), ("functree_client", {"functree", "pandas", "polars", "numba"})],
)
@pytest.mark.integration
def test_import_does_not_load_unneeded_packages(package, forbidden_modules):
    script = f"import sys, {package}; print(*sys.modules)"
    loaded_modules = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert forbidden_modules.isdisjoint(loaded_modules)
