"""Benchmark tables: simulations, and public files read from a data directory."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.datasets import load_digits


class Table(NamedTuple):
    """Features and outcome. A simulation also has ``truth``, the outcome without its noise.

    Class labels are integers from 0, and amounts are floats.
    """

    x: pd.DataFrame
    y: np.ndarray
    truth: np.ndarray | None = None

    @property
    def is_classification(self):
        return self.y.dtype.kind == "i"

    def sample_rows(self, row_count):
        return self.take_rows(np.random.default_rng(0).permutation(len(self.y))[:row_count])

    def take_rows(self, indices):
        truth = None if self.truth is None else self.truth[indices]
        return Table(self.x.iloc[indices], self.y[indices], truth)


def split_train_test(table, seed):
    """Split ``table`` at random into 80% training rows and 20% test rows."""
    order = np.random.default_rng(seed).permutation(len(table.y))
    return table.take_rows(order[len(order) // 5 :]), table.take_rows(order[: len(order) // 5])


ADULT_COLUMNS = [
    *("age", "workclass", "fnlwgt", "education", "education_num", "marital_status", "occupation"),
    *("relationship", "race", "sex", "capital_gain", "capital_loss", "hours", "country", "income"),
]
SGEMM_RUN_COLUMNS = [f"Run{i} (ms)" for i in range(1, 5)]


class Source(NamedTuple):
    """A public data file. ``ignored_columns`` are neither features nor the outcome."""

    file: str
    outcome: str
    is_classification: bool = False
    ignored_columns: tuple[str, ...] = ()
    options: dict | None = None


FILES = {
    "penguins": Source("penguins.csv", "species", True),
    "sacramento": Source("sacramento.csv.gz", "price"),
    "wine": Source("winequality-red.csv", "quality", options={"sep": ";"}),
    "loanapp": Source("loanapp.csv.gz", "approve", True, ("reject", "action")),
    "wagepan": Source("wagepan.csv.gz", "lwage"),
    "spam": Source("spam7.csv.gz", "yesno", True),
    "twoyear": Source("twoyear.csv.gz", "lwage", ignored_columns=("id",)),
    "telco": Source("Telco-Customer-Churn.csv", "Churn", True, ("customerID",), {"na_values": " "}),
    "pumadyn": Source("puma32H.csv.gz", "thetadd6"),
    "seoul": Source("SeoulBikeData.csv", "Rented Bike Count", False, ("Date",), {"encoding": "latin-1"}),
    "lending": Source("lending_club.csv.gz", "Class", True),
    "bike": Source("hour.csv.gz", "cnt", ignored_columns=("instant", "dteday", "casual", "registered")),
    "doctor": Source("doctor_contacts.csv.gz", "mdu"),
    "california": Source("california_housing.csv.gz", "median_house_value"),
    "adult": Source(
        "adult.data.gz", "income", True, options={"names": ADULT_COLUMNS, "skipinitialspace": True, "na_values": "?"}
    ),
    "diamonds": Source("diamonds.csv.gz", "price"),
    "sgemm": Source("sgemm_product.csv.gz", "log time", ignored_columns=tuple(SGEMM_RUN_COLUMNS)),
}
REAL_TABLES = ["digits", *FILES]


def load_table(name, directory):
    """Load the public table ``name`` from ``directory``, with text columns as pandas categories."""
    if name == "digits":
        x, y = load_digits(return_X_y=True, as_frame=True)
        return Table(x, y.to_numpy(dtype=int))
    source = FILES[name]
    frame = pd.read_csv(Path(directory) / source.file, **source.options or {})
    if name == "sgemm":
        frame[source.outcome] = np.log(frame[SGEMM_RUN_COLUMNS].mean(axis=1))
    x, y = frame.drop(columns=[source.outcome, *source.ignored_columns]), frame[source.outcome]
    text_columns = [column for column in x if not pd.api.types.is_numeric_dtype(x[column])]
    y = np.unique(y, return_inverse=True)[1] if source.is_classification else y.to_numpy(dtype=float)
    return Table(x.astype(dict.fromkeys(text_columns, "category")), y)


def simulate_friedman_example(row_count=10_000, seed=0):
    """Simulate the example in section 3 of Friedman (2024), with features of standard deviation 0.5."""
    rng = np.random.default_rng(seed)
    x = rng.normal(0, 0.5, (row_count, 8))
    x1, x2, x3, x4, x5, x6, x7, x8 = x.T
    truth = (
        4 * np.sin(np.pi * x1) * np.cos(np.pi * x2)
        + 7 * x3**2
        + 15 * (x4 + 0.4) * (x5 - 0.6) * (x6 + 0.2)
        + 5 * np.sin(np.pi * (x7 + 0.1) * x8)
    )
    return _build_simulated_table(x, truth, rng.normal(0, truth.std() / 2, row_count))


def simulate_hu(row_count=20_000, seed=0):
    """Simulate the data of Hu et al. (2023), as given in section 6.2 of Friedman (2024)."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((row_count, 30))
    x[:, :20] += rng.standard_normal((row_count, 1))
    x[:, 20:] += rng.standard_normal((row_count, 1))
    x = np.clip(x / np.sqrt(2), -2.5, 2.5)
    x1, x2, x3, x4, x5, x6 = x[:, :6].T
    truth = (
        x[:, :5].sum(axis=1)
        + 0.5 * (x[:, 5:8] ** 2).sum(axis=1)
        + np.maximum(x[:, 8:10], 0).sum(axis=1)
        + (x1 * x2 + x1 * x3 + x2 * x3 + 0.5 * x1 * x2 * x3)
        + (x4 * x5 + x4 * x6 + x5 * x6 + 0.5 * (x4 > 0) * x5 * x6)
    )
    return _build_simulated_table(x, truth, rng.normal(0, 0.5, row_count))


HU_EFFECTS = {
    *((f"x{j}",) for j in range(1, 11)),
    *((f"x{j + a}", f"x{j + b}") for j in (1, 4) for a, b in ((0, 1), (0, 2), (1, 2))),
    ("x1", "x2", "x3"),
    ("x4", "x5", "x6"),
}


def simulate_claims(row_count=50_000, seed=0):
    """Simulate insurance claim counts. ``exposure`` is not a feature, and ``truth`` is the mean."""
    rng = np.random.default_rng(seed)
    x = pd.DataFrame(
        {
            "age": rng.uniform(18, 85, row_count),
            "power": rng.lognormal(4.5, 0.35, row_count),
            "region": pd.Categorical(rng.choice(list("ABCDEF"), row_count)),
            "car age": rng.gamma(2, 4, row_count),
            "density": rng.lognormal(6, 1.5, row_count),
            "colour": pd.Categorical(rng.choice(["red", "blue", "grey"], row_count)),
            "exposure": rng.uniform(0.05, 1, row_count),
        }
    )
    youth, power = np.exp((18 - x["age"]) / 12), np.log(x["power"]) - 4.5
    rate = np.exp(-1.9 + youth + 0.4 * power + 1.5 * youth * power + 0.1 * x["region"].cat.codes)
    truth = (rate * x["exposure"]).to_numpy()
    return Table(x, rng.poisson(truth).astype(float), truth)


CLAIM_EFFECTS = {("age",), ("power",), ("region",), ("age", "power")}


def _build_simulated_table(x, truth, noise):
    names = [f"x{j + 1}" for j in range(x.shape[1])]
    return Table(pd.DataFrame(x, columns=names), truth + noise, truth)
