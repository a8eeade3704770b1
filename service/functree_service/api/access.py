"""Authentication, and protection against cross-site requests.

With API keys, a request needs a valid key; ``StrictRoute`` then enforces its role and team. A
browser attaches its stored Basic password to requests from any site, so Basic authentication is
accepted for reads only.

Without keys, the service trusts any client that can reach its port, except a web page in the user's
browser. Such a page is detected by its ``Origin`` header or, after DNS rebinding, by its ``Host``
header.
"""

import base64
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address, ip_address
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

from functree_service.jobs.callers import ANONYMOUS_CALLER, Caller
from functree_service.jobs.keys import KeyRegistry
from functree_workers.logs import key_name
from functree_workers.problems import Problem
from functree_workers.settings import Settings

HEALTH_PATHS = ("/healthz", "/readyz")
READ_METHODS = ("GET", "HEAD")
DOCS_ASSETS_PATH = "/docs/assets"
_DOCS_PATHS = ("/", "/docs", "/openapi.json")


class AccessMiddleware:
    """ASGI middleware that rejects an unauthorized request before its body is read."""

    def __init__(self, app: ASGIApp, settings: Settings, keys: KeyRegistry):
        self._app = app
        self._keys = keys if settings.requires_api_key else None
        hosts = ("localhost", settings.host, *settings.allowed_hosts)
        self._allowed_hosts = {_parse_hostname(host) for host in hosts} - {""}
        bind_address = _parse_ip_address(settings.host)
        self._is_bound_to_loopback = settings.host == "localhost" or bool(bind_address and bind_address.is_loopback)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http" and scope["path"] not in HEALTH_PATHS:
            headers = Headers(scope=scope)
            if not self._keys:
                self._check_host(headers)
                _check_origin(scope["method"], headers)
            elif not _is_documentation_path(scope["path"]):
                if not (caller := self._keys.authenticate_key(_extract_api_key(scope["method"], headers))):
                    raise Problem("unauthorized", "The API key is not one of this service's keys.")
                scope["caller"] = caller
                key_name.set(caller.name)
        await self._app(scope, receive, send)

    def _check_host(self, headers: Headers) -> None:
        """Raise 403 if the Host in ``headers`` could be the result of DNS rebinding."""
        hostname = _parse_hostname(headers.get("host", "localhost"))
        address = _parse_ip_address(hostname)
        if hostname in self._allowed_hosts or (address and (address.is_loopback or not self._is_bound_to_loopback)):
            return
        hint = "Call it as localhost, add the name to FUNCTREE_ALLOWED_HOSTS, or set FUNCTREE_API_KEYS."
        raise Problem("unexpected_host", f"A service without API keys rejects the host {hostname[:100]!r}. {hint}")


def get_caller(scope: Scope) -> Caller:
    """Return the caller authenticated for ``scope``, or the anonymous caller."""
    caller: Caller = scope.get("caller", ANONYMOUS_CALLER)
    return caller


def _extract_api_key(method: str, headers: Headers) -> bytes:
    """Return the Bearer token in ``headers``, or the Basic password if ``method`` is a read."""
    scheme, _, credentials = headers.get("authorization", "").partition(" ")
    if scheme.lower() == "bearer":
        return credentials.strip().encode("latin-1")
    detail = "This service needs an API key. Send the header 'Authorization: Bearer KEY'."
    if method in READ_METHODS:
        if scheme.lower() == "basic":
            with suppress(ValueError):
                return base64.b64decode(credentials.strip(), validate=True).partition(b":")[2]
        detail += " In a browser, give the key as the password, with any user name."
    elif scheme.lower() == "basic":
        detail += " Basic authentication is accepted for GET only."
    raise Problem("unauthorized", detail)


def _check_origin(method: str, headers: Headers) -> None:
    """Raise 403 for a cross-origin request, unless it is a GET navigation to a document."""
    if "origin" in headers:
        is_cross_origin = headers["origin"].partition("://")[2].lower() != headers.get("host", "?").lower()
    else:
        is_navigation = method == "GET" and headers.get("sec-fetch-dest") == "document"
        is_cross_origin = headers.get("sec-fetch-site") in ("cross-site", "same-site") and not is_navigation
    if is_cross_origin:
        hint = "Call it from a program, or set FUNCTREE_API_KEYS."
        raise Problem("foreign_origin", f"A service without API keys rejects requests from another origin. {hint}")


def _is_documentation_path(path: str) -> bool:
    return path in _DOCS_PATHS or path.startswith(f"{DOCS_ASSETS_PATH}/")


def _parse_hostname(host: str) -> str:
    """Return the Host header value ``host`` without its port, or "" if it is invalid."""
    try:
        return (urlsplit(f"//{host}").hostname or "").removesuffix(".")
    except ValueError:
        return ""


def _parse_ip_address(hostname: str) -> IPv4Address | IPv6Address | None:
    """Return ``hostname`` as an IP address, or None if it is not one."""
    try:
        return ip_address(hostname)
    except ValueError:
        return None
