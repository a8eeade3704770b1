"""The startup banner of ``functree serve``: its URL and an example request."""

import math
import random
import shlex
from contextlib import suppress
from pathlib import Path

from functree_workers.settings import Settings

_EXAMPLE_ROW_COUNT = 2000


def build_banner(url: str, settings: Settings) -> str:
    """Return the startup message for ``url``, and write the example CSV that it refers to."""
    lines = [f"functree is listening on {url} (reference: {url}/docs)"]
    with suppress(OSError):
        path = settings.data_dir / "example.csv"
        path.write_text(_generate_example_csv())
        lines += [
            "",
            "Explain a generated example, in which hour and workday interact:",
            "",
            f"  {_build_curl_command(url, path, settings)}",
            "",
            f"Then open {url}/v1/surrogates/ID/report.html, with the id from the reply.",
        ]
    return "\n".join(lines)


def _build_curl_command(url: str, path: Path, settings: Settings) -> str:
    """Return a curl command that posts the CSV at ``path`` to the service at ``url``."""
    # The shell expands the variable, so the key is never printed.
    variable = "${FUNCTREE_API_KEYS%%,*}" if settings.api_keys else "$FUNCTREE_API_KEY"
    auth_option = f' -H "Authorization: Bearer {variable}"' if settings.requires_api_key else ""
    filename = str(path)
    if set(filename) & set(',;"'):
        filename = '"' + filename.replace("\\", "\\\\").replace('"', '\\"') + '"'
    data_argument, url_argument = shlex.quote(f"data=@{filename}"), shlex.quote(f"{url}/v1/surrogates")
    return f"curl{auth_option} -H 'Prefer: wait=300' -F {data_argument} -F target=rides {url_argument}"


def _generate_example_csv() -> str:
    """Generate bicycle ride counts with two peaks on workdays and one on other days."""
    rng = random.Random(0)
    lines = ["hour,workday,temperature,weather,wind,rides"]
    for _ in range(_EXAMPLE_ROW_COUNT):
        hour, workday = rng.randrange(24), rng.choices(["yes", "no"], [5, 2])[0]
        temperature, wind = rng.uniform(0, 35), rng.uniform(0, 40)
        weather = rng.choice(["clear", "cloudy", "rain"])
        peaks = [(8, 1.5), (17, 2.0)] if workday == "yes" else [(14, 4.0)]
        rides = sum(300 * math.exp(-(((hour - peak_hour) / width) ** 2)) for peak_hour, width in peaks)
        rides += 250 - (temperature - 24) ** 2 / 4 - 60 * (weather == "rain") + rng.gauss(0, 10)
        lines.append(f"{hour},{workday},{temperature:.1f},{weather},{wind:.0f},{rides:.0f}")
    return "\n".join(lines) + "\n"
