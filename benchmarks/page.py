"""The report page: render time relative to `explain`, size, click latency, and sampling error."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xgboost

import functree
from benchmarks import datasets, large_models
from benchmarks.peers import format_number, format_ratio, format_table, time_call
from functree.report.report_page import OUTCOME_ROWS
from tests.support.browser import launch_chromium, monitor_page

CLICK_TIMING_SCRIPT = """async () => {
  const links = document.querySelectorAll("[data-output]:not([hidden]) .effects a"), times = [];
  for (const link of [...links].slice(0, 40)) {
    const start = performance.now();
    link.click();
    await new Promise(done => requestAnimationFrame(() => setTimeout(done)));
    times.push(performance.now() - start);
  }
  return times;
}"""


def iter_models(directory, quick):
    """Yield the title, fitted model and training rows of each case."""
    for name in ("bike", "lending", "adult", "telco") if directory else ():
        table = datasets.load_table(name, directory)
        model_class = xgboost.XGBRegressor if name == "bike" else xgboost.XGBClassifier
        y = table.y if name == "bike" else pd.factorize(table.y)[0]
        yield (f"Default XGBoost on {name}", model_class(enable_categorical=True).fit(table.x, y), table.x)
    for spec in (large_models.MODEL_SPECS[name] for name in ("classes", "wide")):
        yield spec.title, *large_models.fit_model(spec, quick)


def compute_max_error(explanation):
    """Return the largest sampling error in the page's mean probabilities, over the five top features."""
    output, errors = explanation._analysis.report.outputs[0], []
    for statistics in output.feature_statistics[:5]:
        fields = {"units": "outcome", "output": output.name}
        grids = (
            explanation.partial_dependence(statistics.feature, rows=row_count, **fields)
            for row_count in (None, OUTCOME_ROWS)
        )
        exact, sampled = (grid["base"] + np.array(grid["slices"][0]["values"]) for grid in grids)
        errors.append(np.abs(exact - sampled).max())
    return max(errors) or None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="The folder of public tables; without it, simulations only.")
    parser.add_argument("--quick", action="store_true")
    arguments, rows = parser.parse_args(), []
    for title, model, x in iter_models(arguments.data, arguments.quick):
        runs = []
        for _ in range(1 if arguments.quick else 3):
            explain_timing = time_call(functree.explain, x, model=model, progress=False)
            runs.append((explain_timing.seconds, (page := time_call(explain_timing.result.html)).seconds))
        explain_seconds, render_seconds = np.median(runs, axis=0)
        with (
            tempfile.TemporaryDirectory() as directory,
            launch_chromium() as browser,
            monitor_page(browser, Path(directory, "page.html")) as open_page,
        ):
            click_times = open_page(page.result).evaluate(CLICK_TIMING_SCRIPT)
        metrics = (
            explain_seconds,
            render_seconds,
            len(page.result.encode()) / 1e6,
            np.median(click_times),
            max(click_times),
            compute_max_error(explain_timing.result),
        )
        rows.append(
            [
                title,
                *map(format_number, metrics[:2]),
                format_ratio(render_seconds, explain_seconds),
                *map(format_number, metrics[2:]),
            ]
        )
    header = ["Model", "`explain`, s", "Page, s", "Ratio", "MB", "Click, ms", "Slowest", "Error"]
    print(format_table(header, rows))


if __name__ == "__main__":
    main()
