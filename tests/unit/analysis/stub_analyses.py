"""Analyses of explicitly constructed models, with a stub report."""

from functree.analysis.analysis import Analysis
from functree.schemas.reports import Report


def make_analysis(model, reference, **fields):
    fidelity = {"r2": 0.96, "relative_rmse": 0.2, "rows": 100}
    outputs = [
        {"name": name, "nodes": 0, "fidelity": fidelity, "effects": [], "feature_statistics": []}
        for name in model.trees
    ]
    counts = dict.fromkeys(["rows", "spliced_rows", "dropped_rows", "reference_rows"], 0)
    report = {"source": "probes", "outcome": "y", "scale": model.scale, "outputs": outputs}
    report |= counts | {"options": {}, "features": [], "warnings": []}
    return Analysis(model, reference, Report.model_validate(report | fields))
