"""A monthly pipeline on generated rides: watch the live model, retrain, and gate the release.

It sets no limit on any effect. In August the supplier of `temp` switches to Fahrenheit.
Start `functree serve`, then run: python examples/monthly_pipeline.py [URL]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from xgboost import XGBRegressor

from functree_client import Client

MONTHS = ["January", "February", "March", "April", "May", "June", "July", "August"]
FEATURES = ["hour", "workday", "temp"]


def generate_rides(month: int, row_count: int = 3000) -> pd.DataFrame:
    """Generate ``row_count`` rides for the zero-based ``month``."""
    rng = np.random.default_rng(month)
    hour, workday = rng.integers(0, 24, row_count), rng.random(row_count) < 5 / 7
    temp = rng.normal(5 + 2.5 * month, 6, row_count).round(1)
    peaks = np.exp(-((hour - 8) ** 2) / 2) + np.exp(-((hour - 17) ** 2) / 2)
    rides = np.where(workday, 300 * peaks, 200 * np.exp(-((hour - 14) ** 2) / 18)) + 5 * temp
    temp = temp * 1.8 + 32 if MONTHS[month] == "August" else temp
    columns = {"hour": hour, "workday": workday, "temp": temp}
    return pd.DataFrame(columns).assign(rides=rides + rng.normal(0, 30, row_count))


with Client(*sys.argv[1:]) as client:
    accepted = []  # A real pipeline keeps the ids, and passes those.
    for month, name in enumerate(MONTHS):
        rows = generate_rides(month)
        train, held_out = rows[:2000], rows[2000:]
        model = XGBRegressor(max_depth=5, learning_rate=0.1).fit(train[FEATURES], train["rides"])
        candidate = client.explain(train[FEATURES], model=model, name="rides")
        if not accepted:
            accepted.append(candidate)
            continue
        *history, live_model = accepted[-13:]

        # Why did the live model's score move on this month's rows?
        (output,) = live_model.drift(rows).result["groups"][0]["outputs"]
        changed_features = [item["feature"] for item in output["features"] if item["significant"]]
        print(f"{name}: the score moved by {output['change']:+.0f}, through {changed_features}.")

        # Is the retrain like the earlier ones, and at most 5% worse on rows that neither has seen?
        gate = client.compare(
            live_model, candidate, history=history, data=held_out, target="rides", rules={"max_loss_increase": 0.05}
        )
        print(f"  The retrain is {'released' if gate.passed else 'held back'}.")
        if gate.passed:
            accepted.append(candidate)
        else:
            print(f"  {(gate.result['violations'] or gate.result['undecided'])[0]['message']}")
            Path(f"{name}.html").write_text(gate.html(), encoding="utf-8")
