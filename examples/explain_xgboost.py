"""Train XGBoost on generated rides, and explain it through probes.

Start `functree serve`, then run: python examples/explain_xgboost.py [URL]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from xgboost import XGBRegressor

from functree_client import Client

# Demand has commuting peaks on working days only. `feels_like` follows `temperature` closely but
# has no effect: with predictions on the real rows alone, the two would be hard to tell apart.
rng = np.random.default_rng(0)
row_count = 6000
X = pd.DataFrame(
    {
        "hour": rng.integers(0, 24, row_count),
        "day": pd.Categorical(rng.choice(["working", "weekend"], row_count, p=[5 / 7, 2 / 7])),
        "temperature": rng.normal(15, 8, row_count),
    }
)
X["feels_like"] = X["temperature"] + rng.normal(0, 1.5, row_count)
commute = np.exp(-((X["hour"] - 8) ** 2) / 2) + np.exp(-((X["hour"] - 17) ** 2) / 2)
leisure = np.exp(-((X["hour"] - 14) ** 2) / 18)
rides = np.where(X["day"] == "working", 300 * commute, 200 * leisure) + 5 * X["temperature"]

model = XGBRegressor(enable_categorical=True, max_depth=4)
model.fit(X, rides + rng.normal(0, 10, row_count))

with Client(*sys.argv[1:]) as client:
    surrogate = client.explain(X, predict=model.predict, name="rides")
    report = surrogate.report()
    Path("rides.html").write_text(surrogate.html(), encoding="utf-8")

(output,) = report["outputs"]
print(f"R² on unseen probes: {output['fidelity']['probe_r2']:.3f}")
for effect in output["effects"][:5]:
    print(f"{effect['strength']:.2f}  {' × '.join(effect['features'])}")
for warning in report["warnings"]:
    print("Warning:", warning["message"])
print("The charts are in rides.html")
