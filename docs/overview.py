"""Render the README's screenshot from generated data: ``python -m docs.overview``."""

import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl
from playwright.sync_api import sync_playwright

import functree
from tests.support.browser import OFFLINE_FLAGS


def generate_deliveries(row_count=20_000, seed=0):
    """Generate ``row_count`` delivery times, with rush hours on weekdays only and a distance × rain
    × temperature interaction.
    """
    rng = np.random.default_rng(seed)
    hour = rng.integers(0, 24, row_count)
    weekday = rng.random(row_count) < 5 / 7
    distance = rng.uniform(0.5, 12, row_count)
    temperature = rng.uniform(-8, 28, row_count)
    rain = rng.random(row_count) < 0.35
    rush = np.exp(-((hour - 8) ** 2) / 3) + np.exp(-((hour - 17.5) ** 2) / 4)
    midday = np.exp(-((hour - 13) ** 2) / 14)
    ice = rain / (1 + np.exp((temperature - 4) / 3))
    minutes = 12 + distance * (1.3 + 4 * ice) + np.where(weekday, 20 * rush, 9 * midday)
    return pl.DataFrame(
        {
            "hour": hour,
            "day": np.where(weekday, "weekday", "weekend"),
            "distance": distance,
            "temperature": temperature,
            "weather": np.where(rain, "rain", "dry"),
            "minutes": minutes + rng.normal(0, 1.5, row_count),
        }
    )


def main():
    html = functree.explain(generate_deliveries(), target="minutes").html()
    with TemporaryDirectory() as directory, sync_playwright() as playwright:
        (file := Path(directory, "page.html")).write_text(html, encoding="utf-8")
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=OFFLINE_FLAGS)
        tab = browser.new_page(viewport={"width": 1240, "height": 900}, device_scale_factor=1.3)
        tab.goto(f"{file.as_uri()}#of=distance&of=temperature&by=weather")
        explorer_box = tab.locator(".explorer").bounding_box()
        clip = {"x": 0, "y": 20, "width": 1240, "height": explorer_box["y"] + explorer_box["height"] - 14}
        tab.screenshot(path=Path(__file__).with_suffix(".png"), full_page=True, clip=clip)


if __name__ == "__main__":
    main()
