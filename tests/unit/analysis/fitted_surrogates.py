"""Small tables, and surrogates fitted to them."""

import numpy as np
import polars as pl

from functree.analysis.builders.dispatch import build_analysis
from functree.schemas.requests import ExplainRequest
from functree.tables import Table


def make_rows(seed=0, row_count=800, low=-1.0, high=1.0, plans=("basic", "plus", "pro")):
    rng = np.random.default_rng(seed)
    numbers = {name: rng.uniform(low, high, row_count) for name in "abcd"}
    return pl.DataFrame(numbers | {"plan": rng.choice(plans, row_count)})


def compute_target(frame):
    a, b, c = (frame[name].to_numpy() for name in "abc")
    return a + b**2 + a * b + 0.5 * c + 0.5 * (frame["plan"] == "pro").to_numpy()


def add_outcome(frame, y, name="y"):
    return frame.with_columns(pl.Series(name, y))


def fit_analysis(frame, y=None, name="y", **fields):
    table = Table(add_outcome(frame, compute_target(frame) if y is None else y, name))
    return build_analysis(table, ExplainRequest(prediction_column=name, **fields))


def get_warning_codes(reply):
    return {warning.code for warning in reply.warnings}


def index_by_features(effects):
    return {"×".join(effect.features): effect for effect in effects}
