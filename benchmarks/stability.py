"""Whether the interactions that a report does not mark `unstable` recur in other rows of the table.

Each table is split at random into halves that keep their row order, and each half is explained. An
interaction of 0.05 or more recurs if it has at least a third of that strength in the other half.
"Marked" means `unstable`: an interaction that is only `entangled` counts as unmarked. The paper's
findings are then looked up in reports on the full tables, where they must be unmarked.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks import datasets, peers
from functree.analysis.builders.dispatch import build_analysis
from functree.schemas.requests import ExplainRequest
from functree.tables import Table, read_table

MIN_STRENGTH = 0.05
MAX_ROWS = 40_000
"""Larger tables are sampled, which shortens the run and makes recurrence no easier."""

# name: the file, its target, and the columns to ignore
TUNING_TABLES = {
    "bike": ("hour.csv.gz", "cnt", ["instant", "dteday", "casual", "registered"]),
    "pumadyn": ("puma32H.csv.gz", "thetadd6", []),
    "sgemm": ("sgemm_product.csv.gz", "log time", datasets.SGEMM_RUN_COLUMNS),
    "california": ("california_housing.csv.gz", "median_house_value", []),
    "adult": ("adult.data.gz", "column_15", []),
    "wine": ("winequality-red.csv", "quality", []),
    "penguins": ("penguins.csv", "species", []),
    "lending_club": ("lending_club.csv.gz", "Class", []),
    "doctor_contacts": ("doctor_contacts.csv.gz", "mdu", []),
    "wagepan": ("wagepan.csv.gz", "lwage", ["nr"]),
    "spam7": ("spam7.csv.gz", "yesno", []),
}
HELD_OUT_TABLES = {
    "diamonds": ("diamonds.csv.gz", "price", []),
    "seoul": ("SeoulBikeData.csv", "Rented Bike Count", ["Date"]),
    "telco": ("Telco-Customer-Churn.csv", "Churn", []),
    "loanapp": ("loanapp.csv.gz", "approve", ["reject", "action"]),
    "sacramento": ("sacramento.csv.gz", "price", []),
    "twoyear": ("twoyear.csv.gz", "lwage", ["id"]),
}
"""These tables were not used to tune the rule for `unstable`."""

SIMULATED = {"first example": datasets.simulate_friedman_example, "hu": datasets.simulate_hu}
FINDINGS = {
    "first example": ["x3", "x1 x2", "x4 x5 x6", "x7 x8"],
    "hu": sorted(" ".join(effect) for effect in datasets.HU_EFFECTS),
    "bike": ["hr", "temp", "hr workingday", "hr temp", "hr workingday temp", "hr workingday weekday"],
    "pumadyn": ["theta5 tau4", "theta4 theta5 tau3"],
    "sgemm": ["MWG NWG", "MWG NWG MDIMC NDIMC"],
}
FEATURE_ALIASES = {"atemp": "temp"}
"""The bike data has two temperature columns, which count as the same feature."""


def load_table(name, directory, max_rows):
    """Return up to ``max_rows`` rows of the table ``name``, and the request that explains it."""
    if name in SIMULATED:
        x, y, _ = SIMULATED[name]()
        table, target, ignore = (Table(pl.DataFrame({**{n: x[n].to_numpy() for n in x}, "y": y})), "y", [])
    else:
        file, target, ignore = (TUNING_TABLES | HELD_OUT_TABLES)[name]
        table = read_table(Path(directory) / file)
    if name == "sgemm":
        log_time = pl.mean_horizontal(ignore).log().alias(target)
        table = replace(table, frame=table.frame.with_columns(log_time))
    return split_table(table, 0, max_rows)[0], ExplainRequest(target=target, ignore=ignore)


def split_table(table, seed, row_count):
    """Split ``table`` into ``row_count`` random rows and the remainder."""
    is_selected = np.random.default_rng(seed).permutation(table.frame.height) < row_count
    return [replace(table, frame=table.frame.filter(mask)) for mask in (is_selected, ~is_selected)]


def index_effects(report):
    """Return the effects of ``report``, keyed by output name and sorted features."""
    return {(output.name, *sorted(effect.features)): effect for output in report.outputs for effect in output.effects}


def count_recurrences(first_report, second_report):
    """Count two reports' interactions of at least ``MIN_STRENGTH``, indexed by [unstable, recurs]."""
    counts = np.zeros((2, 2), dtype=int)
    for report, other_report in ((first_report, second_report), (second_report, first_report)):
        other_effects = index_effects(other_report)
        for key, effect in index_effects(report).items():
            if effect.order > 1 and effect.strength >= MIN_STRENGTH:
                recurs = key in other_effects and other_effects[key].strength >= effect.strength / 3
                counts[int(effect.unstable), int(recurs)] += 1
    return counts


def measure_recurrence(name, directory, max_rows, split_count):
    table, request = load_table(name, directory, max_rows)
    halves = (split_table(table, seed + 1, table.frame.height // 2) for seed in range(split_count))
    return sum(
        count_recurrences(*(build_analysis(half, request, threads=peers.THREADS).report for half in pair))
        for pair in halves
    )


def format_recurrence_row(name, counts):
    return [name, *(f"{group_counts[1]} of {group_counts.sum()}" for group_counts in counts)]


def check_published_findings(name, directory, max_rows):
    """Return a table row that lists the paper's findings for ``name`` that are unstable or absent."""
    table, request = load_table(name, directory, max_rows)
    report = build_analysis(table, request, threads=peers.THREADS).report
    stable_effects = [key[1:] for key, effect in index_effects(report).items() if not effect.unstable]
    canonical_effects = {
        tuple(sorted(FEATURE_ALIASES.get(feature, feature) for feature in names)) for names in stable_effects
    }
    missing_findings = [text for text in FINDINGS[name] if tuple(sorted(text.split())) not in canonical_effects]
    return [name, len(FINDINGS[name]), ", ".join(missing_findings) or "none"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", required=True, help="The folder of the public tables.")
    parser.add_argument("--splits", type=int, default=1, help="How often each table is halved.")
    parser.add_argument("--quick", action="store_true", help="1,000 rows of each table.")
    arguments = parser.parse_args()
    max_rows = 1000 if arguments.quick else MAX_ROWS
    counts = {
        name: measure_recurrence(name, arguments.data, max_rows, arguments.splits)
        for name in TUNING_TABLES | HELD_OUT_TABLES
    }
    counts["all held back"] = sum(counts[name] for name in HELD_OUT_TABLES)
    counts["all"] = sum(counts[name] for name in TUNING_TABLES | HELD_OUT_TABLES)
    header = ["Table", "Unmarked interactions that recur", "Marked ones that recur"]
    print(peers.format_table(header, [format_recurrence_row(*entry) for entry in counts.items()]), end="\n\n")
    lines = [check_published_findings(name, arguments.data, max_rows) for name in FINDINGS]
    print(peers.format_table(["Table", "Findings of the paper", "Marked or missing"], lines))


if __name__ == "__main__":
    main()
