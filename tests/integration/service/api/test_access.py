import asyncio

import httpx
import pytest

from functree_service.api.access import AccessMiddleware
from functree_workers.problems import Problem
from functree_workers.settings import Settings
from tests.integration.service.api.helpers import get_problem_detail


@pytest.fixture
def anonymous_client(keyed_service):
    with httpx.Client(base_url=keyed_service.url, trust_env=False, timeout=120) as client:
        yield client


def test_every_route_except_health_requires_a_key(anonymous_client):
    for path, operations in anonymous_client.get("/openapi.json").json()["paths"].items():
        for method in operations if path not in ("/healthz", "/readyz") else ():
            response = anonymous_client.request(method, path.format(id="x"))
            assert "Bearer" in get_problem_detail(response, 401)
            schemes = [challenge.split()[0] for challenge in response.headers.get_list("www-authenticate")]
            assert schemes == (["Bearer", "Basic"] if method == "get" else ["Bearer"])


def test_basic_authentication_allows_only_reads(keyed_service, anonymous_client):
    dataset_path = keyed_service.client.post("/v1/datasets", content=b"a,b\n1,2\n").headers["location"]
    for user in ("", "anyone"):
        assert anonymous_client.get(f"{dataset_path}/rows", auth=(user, "second-key")).status_code == 200
    for wrong_credentials in [("first-key", ""), ("anyone", "first-ke")]:
        get_problem_detail(anonymous_client.get(dataset_path, auth=wrong_credentials), 401)
    for method, path in [("DELETE", dataset_path), ("POST", f"{dataset_path}/probes")]:
        assert "GET only" in get_problem_detail(anonymous_client.request(method, path, auth=("", "first-key")), 401)
    assert keyed_service.client.get(dataset_path).status_code == 200


def test_health_and_docs_need_no_key(anonymous_client):
    for path in ("/healthz", "/docs", "/docs/assets/swagger-ui.css", "/openapi.json"):
        assert anonymous_client.get(path).status_code == 200
    assert anonymous_client.get("/readyz").status_code == 503


def test_docs_assets_path_does_not_allow_traversal(anonymous_client):
    get_problem_detail(anonymous_client.get("/docs/assets/%2e%2e/%2e%2e/v1/jobs"), 404)
    get_problem_detail(anonymous_client.get("/docs/assets/%00"), 404)


@pytest.mark.parametrize(
    ("header", "status"),
    [
        ("Bearer first-key", 200),
        ("bearer  second-key", 200),
        ("Bearer first-ke", 401),
        ("Bearer first-key,second-key", 401),
        ("Bearer", 401),
        ("Basic first-key", 401),
        ("Bearer clé", 401),
    ],
)
def test_only_an_exact_key_is_accepted(keyed_service, anonymous_client, header, status):
    assert anonymous_client.get("/v1/jobs", headers={"Authorization": header.encode()}).status_code == status
    assert "first-ke" not in keyed_service.read_log()


def test_valid_key_allows_any_host_and_origin(keyed_service):
    headers = {"Host": "functree.example", "Origin": "https://dashboard.example"}
    assert keyed_service.client.get("/v1/jobs", headers=headers).status_code == 200


@pytest.mark.parametrize(
    ("method", "headers", "status"),
    [
        ("GET", {"Host": "localhost:9000"}, 200),
        ("GET", {"Host": "[::1]:8000"}, 200),
        ("GET", {"Host": "rebound.example"}, 403),
        ("GET", {"Host": "localhost.rebound.example"}, 403),
        ("GET", {"Host": "["}, 403),
        ("GET", {"Host": "localhost:9", "Origin": "http://localhost:9"}, 200),
        ("POST", {"Host": "localhost:9", "Origin": "http://localhost:3000"}, 403),
        ("POST", {"Origin": "https://other.example"}, 403),
        ("POST", {"Origin": "null"}, 403),
        ("GET", {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "image"}, 403),
        ("GET", {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"}, 200),
    ],
)
def test_cross_site_requests_are_rejected_without_keys(client, method, headers, status):
    assert client.request(method, "/v1/datasets", headers=headers).status_code == status


def test_a_health_check_may_use_any_host(client):
    assert client.get("/healthz", headers={"Host": "api.internal.example"}).status_code == 200


def is_host_allowed(host, /, **settings):
    async def handle_request(scope, receive, send):
        pass

    scope = {"type": "http", "method": "GET", "path": "/", "headers": [(b"host", host.encode())]}
    try:
        asyncio.run(AccessMiddleware(handle_request, Settings(**settings), None)(scope, None, None))
    except Problem:
        return False
    return True


def test_allowed_hosts_setting_adds_hosts():
    assert is_host_allowed("Functree.Example:8000", allowed_hosts="functree.example")
    assert not is_host_allowed("other.example", allowed_hosts="functree.example")


def test_non_loopback_ip_host_requires_a_non_loopback_bind_address():
    assert is_host_allowed("192.0.2.7:8000", host="0.0.0.0")
    assert not is_host_allowed("192.0.2.7:8000")
    assert not is_host_allowed("rebound.example", host="0.0.0.0")
