import pytest

from tests.support.browser import launch_chromium, monitor_page


@pytest.fixture(scope="module")
def browser():
    with launch_chromium() as chromium_browser:
        yield chromium_browser


@pytest.fixture
def page_opener(browser, tmp_path):
    with monitor_page(browser, tmp_path / "page.html") as open_page:
        yield open_page


@pytest.fixture
def static_page_opener(browser, tmp_path):
    """Like ``page_opener``, but without JavaScript, because loading plotly.js takes seconds."""
    with monitor_page(browser, tmp_path / "page.html", java_script_enabled=False) as open_page:
        yield open_page
