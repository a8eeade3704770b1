"""A headless browser that fails a test on any network request or console message."""

import shutil
from contextlib import contextmanager

from playwright.sync_api import sync_playwright

from tests.support.harness import require_program

OFFLINE_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@contextmanager
def launch_chromium():
    # The headless shell is faster.
    executable = shutil.which("chromium-headless-shell") or require_program("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=executable, args=OFFLINE_FLAGS, timeout=180_000)


@contextmanager
def monitor_page(browser, html_path, **options):
    """Yield a function that writes HTML to ``html_path`` and opens it offline. Any request or message fails."""
    page, events = browser.new_page(offline=True, **options), []
    page.set_default_timeout(120_000)
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda payload: events.append(str(payload)))
    page.on("request", lambda request: events.append(request.url))

    def open_page(html, fragment=""):
        html_path.write_text(html, encoding="utf-8")
        page.goto("about:blank")
        page.goto(html_path.as_uri() + fragment)
        return page

    yield open_page
    page.close()
    unexpected_events = [
        event_text[:300] for event_text in events if not event_text.startswith(("data:", html_path.as_uri()))
    ]
    assert not unexpected_events, unexpected_events[:3]
