"""Every random table is either rejected with a reason or explained with finite numbers."""

import json
from datetime import date, datetime, time, timedelta

import numpy as np
import pytest

from functree.analysis.builders.dispatch import build_analysis, check_build_inputs
from functree.core.errors import InputError
from functree.effects import compute_grid
from functree.probing.probes import build_probes
from functree.schemas.requests import ExplainRequest, ProbesRequest
from functree.serialization.analyses import load_analysis, serialize_analysis
from tests.support.explanations import make_table

COLUMN_TRANSFORMS = [
    lambda z: z,
    lambda z: z * 1e-100,
    lambda z: z * 1e90,
    lambda z: z + 1e15,
    lambda z: np.exp(10 * z),
    lambda z: (z > 0).astype(int),
    lambda z: z > 1.5,
    lambda z: z == z.max(),
    lambda z: z.argsort().argsort(),
    lambda z: z.round().astype(int).astype(str),
    lambda z: z.round(1).astype(str),
    lambda z: (1 / (1 + np.exp(-9 * z))).round(1),
    lambda z: [date(2020, 1, 1) + timedelta(days=int(900 * value)) for value in z],
    lambda z: [datetime(2020, 1, 1) + timedelta(seconds=value) for value in z],
    lambda z: [time(int(abs(value) * 10) % 24) for value in z],
]


def make_random_table(rng):
    row_count = rng.choice([10, 12, 30, 200])
    shared, columns = rng.normal(size=row_count), {}
    for name in "yabcd"[: rng.integers(2, 6)]:
        z = shared + rng.choice([0, 0.3, 3]) * rng.normal(size=row_count)
        values = np.array(COLUMN_TRANSFORMS[rng.integers(len(COLUMN_TRANSFORMS))](z)).tolist()
        missing_mask = rng.random(row_count) < rng.choice([0, 0, 0, 0.1, 0.9])
        columns[name] = [None if is_missing else value for value, is_missing in zip(values, missing_mask, strict=True)]
    return make_table(columns)


def make_random_request(source, rng):
    if rng.random() < 0.25:
        probes, _ = build_probes(source, ProbesRequest(rows=300))
        scores = probes.frame.hash_rows() % 7 + np.linspace(0, 1, 300)
        return ExplainRequest(predictions=scores.to_list()), probes
    role = {rng.choice(["target", "prediction_column"]).item(): "y"}
    return ExplainRequest(categorical=["a"] * (rng.random() < 0.2), **role), source


def reject_json_constant(name):
    raise AssertionError(name)


@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_a_request_that_passes_the_check_is_explained():
    explained_count = 0
    for seed in range(120):
        rng = np.random.default_rng(seed)
        try:
            request, source = make_random_request(make_random_table(rng), rng)
            check_build_inputs(source, request)
        except InputError:
            continue
        files = serialize_analysis(build_analysis(source, request))
        json.loads(files["model.json"], parse_constant=reject_json_constant)
        surrogate = load_analysis(files.get)
        x, _ = surrogate.encode_table(source)
        assert all(np.isfinite(tree.predict(x)).all() for tree in surrogate.model.trees.values())
        for feature in surrogate.model.features:
            (curve,) = compute_grid(surrogate.explainer, "partial-dependence", [feature.name]).slices
            assert np.isfinite(curve.values).all(), seed
        explained_count += 1
    assert explained_count > 50
