"""The allow-list as a pure function: nothing here makes a request."""

import posixpath
from contextlib import suppress
from itertools import product
from urllib.parse import unquote

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from functree_workers.outbound.allowlist import check_reference, check_url, intersect_allowlists, is_allowed, parse_url
from functree_workers.outbound.live_models import check_endpoint
from functree_workers.problems import Problem
from functree_workers.schemas.model_endpoint import ModelEndpoint

ALLOWLIST = ("https://models.example/team/a", "http://[::1]:5000/", "http://bücher.example")


@pytest.mark.parametrize(
    "url",
    [
        "https://models.example/team/a",
        "https://models.example/team/a/",
        "https://models.example/team/a/v1/models/churn:predict?version=2",
        "HTTPS://Models.Example:443/team/a/invocations",
        "https://models.example/team/%61/invocations",
        "https://models.example/team/a/model..v2/my%20model",
        "http://[::1]:5000",
        "http://xn--bcher-kva.example:80/anything",
    ],
)
def test_url_under_entry_is_allowed_in_any_equivalent_form(url):
    assert check_url(url, ALLOWLIST).host in {"models.example", "::1", "bücher.example"}


@pytest.mark.parametrize(
    "url",
    [
        "http://models.example/team/a",
        "http://models.example:443/team/a",
        "https://models.example:8443/team/a",
        "https://models.example.other.example/team/a",
        "https://other.models.example/team/a",
        "https://models.example/team/ab",
        "https://models.example/team/A",
        "https://models.example/team/a;b",
        "https://models.example/team",
        "https://models.example//team/a",
        "https://models.example/other?next=/team/a",
        "https://models.example?/team/a",
        "https://other.example#@models.example/team/a",
        "http://[::1]:50001/",
    ],
)
def test_another_scheme_host_port_or_segment_is_not_allowed(url):
    with pytest.raises(Problem, match="FUNCTREE_ALLOWED_URLS") as caught:
        check_url(url, ALLOWLIST)
    assert caught.value.status == 422


@pytest.mark.parametrize(
    "url",
    [
        "https://models.example/team/a/../b",
        "https://models.example/team/a/./b",
        "https://models.example/team/a/%2e%2E/b",
        "https://models.example/team/a/%252e%252e/b",
        "https://models.example/team/a/..;x/b",
        "https://models.example/team/a/..%2fb",
        "https://models.example/team/a/..%5cb",
        "https://models.example/team/a/..\\b",
        "https://models.example/team/a/%c0%ae%c0%ae/b",
        "https://models.example/team/a/x%00",
        "https://models.example/team/a\r\nx: y",
        "https://models.example@other.example/team/a",
        "https://name:password@models.example/team/a",
        "https://models.example:0/team/a",
        "https://models.example:65979/team/a",
        "https://models.example:port/team/a",
        "https://xn--/team/a",
        "https://models.example/team/a/\ud800",
        "ftp://models.example/team/a",
        "models.example/team/a",
        "https:///team/a",
        "",
    ],
)
def test_ambiguous_url_is_rejected_without_being_quoted(url):
    with pytest.raises(Problem, match="webhook_url cannot be called") as caught:
        check_url(url, ALLOWLIST, field="webhook_url")
    assert "example" not in caught.value.detail


@pytest.mark.parametrize("query", ["", "?model=b", "?model=ab", "?model=a&model=b"])
def test_an_entry_with_a_query_allows_only_that_query(query):
    allowlist = ["https://models.example/score?model=a"]
    assert check_url(allowlist[0], allowlist)
    assert not is_allowed(parse_url(f"https://models.example/score{query}"), allowlist)


@pytest.mark.parametrize("origin", ["https://models.example", "s3://lake"])
def test_an_intersection_allows_exactly_what_both_lists_allow(origin):
    def is_accepted(url, allowlist):
        with suppress(Problem):
            if url.startswith("s3:"):
                check_reference(url, allowlist, None, field="data_uri")
            else:
                check_url(url, allowlist)
            return True
        return False

    urls = [origin + path for path in ("", "/a", "/a/", "/ab", "/a/b", "/a/c", "-2/a")]
    allowlists = [[], *([url] for url in urls), urls[3:]]
    for first_allowlist, second_allowlist, url in product(allowlists, allowlists, urls):
        expected = is_accepted(url, first_allowlist) and is_accepted(url, second_allowlist)
        assert is_accepted(url, intersect_allowlists(first_allowlist, second_allowlist)) == expected


def test_nothing_is_allowed_by_default():
    with pytest.raises(Problem, match="which is empty"):
        check_url("https://models.example/", ())


def test_rejection_omits_the_query():
    with pytest.raises(Problem) as caught:
        check_url("https://other.example/score?code=s3cret", ALLOWLIST)
    assert "other.example/score" in caught.value.detail
    assert "s3cret" not in caught.value.detail


PATH_FRAGMENTS = ["/", "/", ".", "..", "%2e", "%2f", "%5c", "%25", "2e", "\\", ";", "?", "#", "a", "b"]


@settings(derandomize=True, max_examples=400, deadline=None)
@given(st.lists(st.sampled_from(PATH_FRAGMENTS), max_size=8))
def test_allowed_path_stays_under_its_entry_after_aggressive_normalization(fragments):
    try:
        url = check_url("https://models.example/team/a" + "".join(fragments), ALLOWLIST)
    except Problem:
        return
    path = unquote(unquote(url.raw_path.decode().partition("?")[0])).replace("\\", "/")
    path = "/".join(segment.partition(";")[0] for segment in path.split("/"))
    assert f"{posixpath.normpath(path)}/".startswith("/team/a/")


@pytest.mark.parametrize("host", ["other.example", "churn.example/x", "churn.example#", "a@b"])
def test_a_host_header_must_name_an_allowed_host_too(host):
    endpoint = ModelEndpoint(url="http://gateway.example/v1/m:predict", protocol="kserve-v1")
    allowlist = ("http://gateway.example", "http://churn.example")
    url = check_endpoint(endpoint, headers={"Host": "churn.example"}, allowlist=allowlist)
    assert url.host == "gateway.example"
    with pytest.raises(Problem, match="Host header"):
        check_endpoint(endpoint, headers={"host": host}, allowlist=allowlist)


@pytest.mark.parametrize(
    ("uri", "expected_code"),
    [
        ("s3://lake/risk", None),
        ("s3://lake/risk/month=1%3A1/part 0.csv", None),
        ("s3://whole/service-2/", None),
        ("s3://lake/risky", "url_not_allowed"),
        ("s3://lake/Risk/a", "url_not_allowed"),
        ("s3://lake/%72isk/a", "url_not_allowed"),
        ("s3://lake", "url_not_allowed"),
        ("s3://lakes/risk", "url_not_allowed"),
        ("s3://models.example/team/a", "url_not_allowed"),
        ("s3://whole/", "url_not_allowed"),
        ("s3://whole/service", "url_not_allowed"),
        ("s3://whole/service/my store/jobs", "url_not_allowed"),
        ("s3://whole/Service/my%20store/jobs", "url_not_allowed"),
        ("s3://whole//service", "invalid_url"),
        ("s3://whole/./service", "invalid_url"),
        ("s3://lake/risk/../sales", "invalid_url"),
        ("s3://lake/risk/%2e%2e/sales", "invalid_url"),
        ("s3://whole/service%2Fmy store", "invalid_url"),
        ("s3://whole/service\\my store", "invalid_url"),
        ("s3://lake/risk/a\n", "invalid_url"),
        ("s3://lake@whole/service", "invalid_url"),
        ("https://models.example/team/a", "invalid_url"),
        (["s3://lake/risk"], "invalid_url"),
    ],
)
def test_s3_reference_must_be_under_an_entry_and_outside_the_store(uri, expected_code):
    allowlist, actual_code = (*ALLOWLIST, "s3://lake/risk/", "s3://whole"), None
    try:
        check_reference(uri, allowlist, "s3://whole/service/my%20store/", field="data_uri")
    except Problem as problem:
        actual_code = problem.code
    assert actual_code == expected_code
    assert check_url(ALLOWLIST[0], allowlist[::-1])
