"""The SQL form of a function tree, run on SQLite and DuckDB and compared with ``predict``."""

import sqlite3
from contextlib import closing
from datetime import date, datetime, time, timedelta

import duckdb
import numpy as np
import pytest

from functree.core.errors import InputError
from functree.core.features import Feature
from functree.core.tree import UNSEEN, FunctionTree, Node, NodeFunction
from functree.queries._sql import build_tree_sql

TABLE = 'my "rows"; DROP TABLE x; --'
TEXT_LEVELS = ("it's", "", "a ", "A", 'q"\\', "1", "日本")
RNG = np.random.default_rng(0)
TIMESTAMPS = [datetime(1899, 12, 30) + timedelta(seconds=int(s)) for s in RNG.integers(0, 7e9, 200)]
COLUMNS = {
    Feature('x" + 1', "numeric"): ("DOUBLE", RNG.normal(size=200).tolist()),
    Feature("select", "numeric", integer=True): ("BIGINT", range(-9, 9)),
    Feature("x0", "categorical", TEXT_LEVELS): ("TEXT", [*TEXT_LEVELS, "a"]),
    Feature("code", "categorical", (10**18, 10**18 + 1)): ("BIGINT", [10**18, 10**18 + 1, -5]),
    Feature("size", "categorical", (-0.5, 2.25)): ("DOUBLE", [-0.5, 2.25]),
    Feature("flag", "categorical", (False, True)): ("BOOLEAN", [False, True]),
    Feature("day", "date"): ("DATE", [date(2000, 2, 29), date(1900, 3, 1), *map(datetime.date, TIMESTAMPS)]),
    Feature("at", "datetime"): ("TIMESTAMP", [m + timedelta(milliseconds=250) for m in TIMESTAMPS]),
    Feature("clock", "time"): ("TIME", [time(0), *map(datetime.time, TIMESTAMPS)]),
}
GROUP = Feature("g", "categorical", ("p", "q", "(none)"), ("g_p", "g_q"))
FLAGS = {(1, 0): 0, (0, 1): 1, (0, 0): 2, (None, 1): 1, (None, 0): np.nan}
FEATURES = [*COLUMNS, GROUP]


def sample_with_nulls(choices):
    return [[*choices, None][n] for n in RNG.integers(-20, len(choices), 300).clip(-1)]


CELLS = [sample_with_nulls(list(values)) for _, values in COLUMNS.values()]
PAIRS = [list(FLAGS)[n] for n in RNG.integers(len(FLAGS), size=300)]


def encode_value(feature, value):
    is_known = value is None or not feature.levels or value in feature.levels
    return feature.encode([value])[0] if is_known else UNSEEN


X = np.array(
    [[encode_value(f, v) for v in cells] for f, cells in zip(COLUMNS, CELLS, strict=True)]
    + [[FLAGS[pair] for pair in PAIRS]]
).T


def make_random_tree(node_count):
    nodes = []
    for index in range(node_count):
        feature = FEATURES[column := index % len(FEATURES)]
        knots = None if feature.levels else np.nanquantile(X[:, column], [0.1, 0.3, 0.3, 0.6, 0.9])
        values = RNG.normal(size=len(feature.levels) or 5)
        parent = int(RNG.integers(min(index, 30))) if index % 3 == 1 else None
        nodes.append(Node(parent, column, NodeFunction(knots, values, *RNG.normal(size=2))))
    return FunctionTree(-1e-7, tuple(nodes))


def execute_sql(connect, query):
    def quote_identifier(name):
        return '"' + name.replace('"', '""') + '"'

    column_types = {feature.name: column_type for feature, (column_type, _) in COLUMNS.items()} | {
        "g_p": "INT",
        "g_q": "INT",
    }
    rows = [
        [value.isoformat() if hasattr(value, "isoformat") else value for value in (*row, *pair)]
        for *row, pair in zip(*CELLS, PAIRS, strict=True)
    ]
    with closing(connect(":memory:")) as database:
        columns = ", ".join(f"{quote_identifier(name)} {column_type}" for name, column_type in column_types.items())
        database.execute(f"CREATE TABLE {quote_identifier(TABLE)} ({columns})")
        database.executemany(
            f"INSERT INTO {quote_identifier(TABLE)} VALUES ({', '.join('?' * len(column_types))})", rows
        )
        cursor = database.execute(query)
        return [column[0] for column in cursor.description], cursor.fetchall()


@pytest.mark.parametrize(
    ("connect", "node_count"),
    [(sqlite3.connect, 0), (sqlite3.connect, 1600), (duckdb.connect, 0), (duckdb.connect, 60)],
)
@pytest.mark.slow
def test_the_query_gives_the_trees_predictions(connect, node_count):
    tree = make_random_tree(node_count)
    names, rows = execute_sql(connect, build_tree_sql(tree, FEATURES, TABLE, ["x0"]))
    copied_values, predictions = zip(*rows, strict=True)
    assert (names, list(copied_values)) == (["x0", "prediction"], CELLS[2])
    np.testing.assert_allclose(predictions, tree.predict(X), atol=1e-7)


def test_absent_column_raises_instead_of_becoming_a_string():
    query = build_tree_sql(make_random_tree(1), [Feature("absent", "numeric")], TABLE)
    with pytest.raises(sqlite3.OperationalError, match="no such column"):
        execute_sql(sqlite3.connect, query)


@pytest.mark.parametrize(("keep", "message"), [(["SELECT"], "letter case"), (["a\0"], "null character")])
def test_names_invalid_in_sql_are_rejected(keep, message):
    with pytest.raises(InputError, match=message):
        build_tree_sql(make_random_tree(2), FEATURES, TABLE, keep)
