"""A called model receives new rows with the types and spellings that it was explained on."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import functree
from functree.scoring.frames import are_frames_equal

ROW_COUNT = 120
RNG = np.random.default_rng(0)
FAST = {"probe_rows": 600, "options": {"max_nodes": 2, "trees": 1}, "progress": False}
DAYS = pd.Series(pd.date_range("2024-01-13", periods=ROW_COUNT))


def draw_cells(*levels):
    return [levels[index] for index in RNG.integers(len(levels), size=ROW_COUNT)]


FRAME = pd.DataFrame(
    {
        "amount": RNG.normal(size=ROW_COUNT).astype("float32"),
        "children": RNG.integers(5, size=ROW_COUNT).astype("int8"),
        "nullable": pd.array(draw_cells(1, 2, 7, None), "Int64"),
        "is_new": draw_cells(True, False),
        "plan": pd.Categorical(draw_cells("b", "a"), ["unused", "b", "a"]),
        "size": pd.Categorical(draw_cells("S", "L", None), ["S", "L"], ordered=True),
        "city": draw_cells("Oslo", "Bern", None),
        "note": pd.Series(draw_cells("x", "y", None), dtype=object),
        "charge": draw_cells("1.50", "20", "3.25", " "),
        "day": DAYS,
        "zoned": DAYS.dt.tz_localize("Asia/Tokyo"),
        "day_text": DAYS.dt.strftime("%d/%m/%Y"),
        "constant": 4,
        "color_red": (is_red := RNG.random(ROW_COUNT) < 0.5),
        "color_blue": ~is_red,
    }
)
FRAMES = {
    "pandas": FRAME,
    "polars": pl.from_pandas(FRAME).with_columns(pl.col("size").cast(pl.Enum(["S", "L"]))),
    "float32": RNG.normal(size=(ROW_COUNT, 3)).astype("float32"),
    "object": FRAME[["amount", "children", "note"]].to_numpy(),
    "integer labels": pd.DataFrame(RNG.normal(size=(ROW_COUNT, 3))),
}


class RecordingModel:
    def __call__(self, rows):
        self.last_rows = rows
        return np.asarray(rows[:, 0] if isinstance(rows, np.ndarray) else rows[rows.columns[0]], float)


@pytest.mark.parametrize("frame", FRAMES.values(), ids=FRAMES)
def test_model_receives_the_original_frame(frame):
    explanation = functree.explain(frame, predict=(model := RecordingModel()), **FAST)
    model.last_rows = None
    predictions = explanation.predict(frame[:50])
    assert are_frames_equal(model.last_rows, frame[:50])
    np.testing.assert_array_equal(predictions, model(frame[:50]))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_model_receives_unseen_levels_and_changed_constants():
    explanation = functree.explain(FRAME, predict=(model := RecordingModel()), **FAST)
    explanation.predict(FRAME[:2].assign(city=["Rome", "Riga"], plan="c", constant=5, children=2.5))
    rows = model.last_rows[["city", "plan", "constant", "children"]].to_numpy().tolist()
    assert rows == [["Rome", "c", 5, 2.5], ["Riga", "c", 5, 2.5]]


@pytest.mark.parametrize(("upper_limit", "basis"), [(0.0, "model"), (9.0, "surrogate")])
def test_model_is_called_only_if_the_clipped_reference_rows_keep_its_predictions(upper_limit, basis):
    rows = FRAMES["float32"].copy()
    rows[:10, 0] = np.inf
    explanation = functree.explain(rows, predict=lambda x: x[:, 0].clip(max=upper_limit) + x[:, 1], **FAST)
    codes = {warning["code"] for warning in explanation.report()["warnings"]}
    assert (explanation.attributions(rows[:2])["basis"], "model_not_callable" in codes) == (basis, basis != "model")
    if basis == "model":
        np.testing.assert_allclose(explanation.predict(rows), rows[:, 0].clip(max=upper_limit) + rows[:, 1])
