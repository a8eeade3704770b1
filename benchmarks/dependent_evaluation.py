"""False positives of `evaluate` and `compare` on dependent rows, with no column role specified.

Each trial adds a feature `noise` that is as dependent as the rows and has no effect.
"""

from collections import Counter
from functools import cache

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from xgboost import XGBRegressor

import functree
from benchmarks import datasets
from benchmarks.peers import format_table

GENERATED = ["independent", "entities", "autocorrelated"]
PUBLIC = ["wagepan", "bike"]
_COLUMNS = {
    "detected": "Treated as dependent",
    "noise": "Noise confirmed",
    "any noise": "… or any interaction with it",
    "strongest": "Strongest effect confirmed",
    "missed": "Loss interval misses",
}
_ENTITY_ROWS, _AUTOCORRELATION = 20, 0.97


def generate_rows(kind, row_count, rng):
    """Generate rows in which `signal`, `noise` and half the error variance are dependent, but not `other`."""
    shared = rng.normal(size=(row_count, 3))
    if kind == "autocorrelated":
        start = _AUTOCORRELATION * rng.normal(size=(1, 3))
        gain = np.sqrt(1 - _AUTOCORRELATION**2)
        shared = lfilter([gain], [1, -_AUTOCORRELATION], shared, axis=0, zi=start)[0]
    elif kind != "independent":
        shared = shared[np.arange(row_count) // _ENTITY_ROWS]
    signal, noise, error = shared.T
    other = rng.normal(size=row_count)
    y = signal + other + error + rng.normal(size=row_count)
    return pd.DataFrame({"signal": signal, "other": other, "noise": noise, "y": y})


@cache
def load_entities(name, directory):
    """Return a public table without its id, and the index of each row's person or day."""
    table = datasets.load_table(name, directory)
    ids = table.x["nr"] if name == "wagepan" else table.x["weekday"].diff().ne(0).cumsum()
    rows = table.x.drop(columns="nr", errors="ignore").assign(y=table.y)
    return rows, np.unique(ids, return_inverse=True)[1]


def split_public_rows(kind, directory, rng):
    """Split the persons or days of table ``kind`` into two tables. `noise` is constant within each."""
    rows, entities = load_entities(kind, directory)
    rows = rows.assign(noise=rng.normal(size=entities.max() + 1)[entities])
    is_training = (rng.random(entities.max() + 1) < 0.5)[entities]
    return rows[is_training], rows[~is_training]


def explain_model(rows):
    x = rows.drop(columns="y")
    model = XGBRegressor(n_estimators=30, max_depth=3, n_jobs=1).fit(x, rows.y)
    return model, functree.explain(x.sample(500, random_state=0), model=model, progress=False, n_jobs=1)


def count_false_alarms(kind, directory, seed, row_count=2000):
    """Return counts by (table, measure). A loss interval should cover the value from 50,000 rows."""
    rng, counts = np.random.default_rng(seed), Counter()
    if kind in PUBLIC:
        train, test = split_public_rows(kind, directory, rng)
    else:
        train, test = (generate_rows(kind, row_count, rng) for _ in range(2))
    model, explanation = explain_model(train)
    if kind in GENERATED:
        retrained_model, retrained = explain_model(generate_rows(kind, row_count, rng))
        x = generate_rows("independent", 50_000, rng)
        y = x.pop("y")
        base_loss, new_loss = (np.mean((y - m.predict(x)) ** 2) for m in (model, retrained_model))
    tables = {kind: test}
    if kind in ("entities", *PUBLIC):
        tables[f"{kind}, shuffled"] = test.sample(frac=1, random_state=rng)
    for name, rows in tables.items():
        result = explanation.evaluate(rows, target="y").result
        effects = result["outputs"][0]["effects"]
        confirmed = [effect["features"] for effect in effects if effect["confirmed"]]
        measures = {
            "trials": 1,
            "detected": any(warning["code"] == "dependent_rows" for warning in result["warnings"]),
            "noise": ["noise"] in confirmed,
            "any noise": any("noise" in features for features in confirmed),
            "strongest": effects[0]["confirmed"],
        }
        if kind in GENERATED:
            comparison = functree.compare(explanation, retrained, data=rows, target="y", n_jobs=1)
            low, high = comparison.result["loss"]["interval"]
            measures["missed"] = not low <= new_loss / base_loss - 1 <= high
        counts.update({(name, measure): int(value) for measure, value in measures.items()})
    return counts


def format_counts(counts):
    rows = [
        [name, counts[name, "trials"], *(counts[name, measure] for measure in _COLUMNS)]
        for name in dict.fromkeys(name for name, _ in counts)
    ]
    rows = [[*row[:-1], ""] if row[0].startswith(tuple(PUBLIC)) else row for row in rows]
    return format_table(["Rows", "Trials", *_COLUMNS.values()], rows)
