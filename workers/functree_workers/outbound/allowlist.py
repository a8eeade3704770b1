"""The allow-list of URLs that the service may call and ``s3://`` references that it may read.

A URL is allowed if its scheme, host and port equal those of an entry, and its path starts with all
of the entry's segments. If the entry has a query, the URL must have the same query. The same parser
checks and sends a URL, and paths that servers interpret differently are rejected.
"""

import re
from collections.abc import Sequence
from urllib.parse import unquote, urlsplit

import httpx

from functree_workers.problems import Problem

_DEFAULT_PORTS = {"http": 80, "https": 443}
_AMBIGUOUS_CHARACTER = re.compile(r"[/\\%\x00-\x1f\x7f\ufffd]")
"""After one decoding: a separator, a second layer of encoding, a control code, invalid UTF-8."""
_DOT_SEGMENT = re.compile(r"\.\.?\s*([;?#].*)?")
"""Servlet containers drop ``;parameters`` before they resolve ``..``."""
_S3_PREFIX = "s3://"


def parse_entry(text: str) -> object:
    """Parse an allow-list entry, an HTTP URL or an S3 URI, or raise ValueError."""
    return parse_reference(text) if text.startswith(_S3_PREFIX) else parse_url(text)


def intersect_allowlists(allowlist: Sequence[str], team_urls: Sequence[str] | None) -> tuple[str, ...]:
    """Return the entries of each list that the other allows. A None ``team_urls`` allows all."""
    if team_urls is None:
        return tuple(allowlist)
    return (
        *(entry for entry in team_urls if _is_entry_allowed(entry, allowlist)),
        *(entry for entry in allowlist if _is_entry_allowed(entry, team_urls)),
    )


def _is_entry_allowed(text: str, allowlist: Sequence[str]) -> bool:
    """Return True if everything under the entry ``text`` is also under an entry of ``allowlist``."""
    if not text.startswith(_S3_PREFIX):
        return is_allowed(parse_url(text), allowlist)
    segments = parse_reference(text)
    entries = (parse_reference(entry) for entry in allowlist if entry.startswith(_S3_PREFIX))
    return any(segments[: len(entry)] == entry for entry in entries)


def parse_reference(text: object) -> list[str]:
    """Split the S3 URI ``text`` into its bucket and undecoded key segments, or raise ValueError."""
    if not isinstance(text, str) or not text.startswith(_S3_PREFIX) or len(text) > 2000:
        raise ValueError("it must be like s3://bucket/key")
    bucket, *key_segments = text.removeprefix(_S3_PREFIX).removesuffix("/").split("/")
    if not re.fullmatch(r"[a-zA-Z0-9][\w.-]*", bucket, re.ASCII) or not text.isprintable():
        raise ValueError("its bucket's name, or a character of its key, is not valid")
    if any(
        not segment or _DOT_SEGMENT.fullmatch(segment) or re.search(r"[/\\]", segment)
        for segment in map(unquote, key_segments)
    ):
        raise ValueError("its key must not contain an empty, '.' or '..' segment or an encoded separator")
    return [bucket, *key_segments]


def check_reference(text: object, allowlist: Sequence[str], store_url: str | None, *, field: str) -> None:
    """Raise a ``Problem`` about ``field`` unless the S3 URI ``text`` is under ``allowlist``.

    A URI inside ``store_url``, or a prefix that contains it, is always rejected.
    """
    try:
        segments = parse_reference(text)
    except ValueError as error:
        raise Problem("invalid_url", f"{field} cannot be read: {error}.") from None
    if not _is_entry_allowed(str(text), allowlist):
        raise _build_not_allowed_problem(f"{field} {text}", allowlist)
    if store_url:
        parsed_url = urlsplit(store_url)
        store_segments = filter(None, [parsed_url.hostname, *parsed_url.path.split("/")])
        if all(unquote(a).casefold() == unquote(b).casefold() for a, b in zip(segments, store_segments, strict=False)):
            detail = f"{field} {text} overlaps the service's own store, which references must not access."
            raise Problem("url_not_allowed", detail)


def parse_url(text: str) -> httpx.URL:
    """Parse an unambiguous http or https URL, or raise a ValueError that does not quote ``text``."""
    if re.search(r"[\s\\]", text):
        raise ValueError("it contains whitespace or a backslash")
    try:
        url = httpx.URL(text)
        host = url.host
    except httpx.InvalidURL, UnicodeError:
        raise ValueError("it is not a valid URL") from None
    if url.scheme not in _DEFAULT_PORTS or not host:
        raise ValueError("it must start with http:// or https:// and a host")
    if url.port is not None and not 0 < url.port < 2**16:
        raise ValueError("its port must be from 1 to 65535")
    if url.userinfo:
        raise ValueError("it must not contain a user name or password")
    for segment in _split_path_segments(text):
        if _DOT_SEGMENT.fullmatch(segment) or _AMBIGUOUS_CHARACTER.search(segment):
            raise ValueError("its path must not contain a '.' or '..' segment or an encoded separator")
    return url


def is_allowed(url: httpx.URL, allowlist: Sequence[str]) -> bool:
    """Return True if ``url`` is under an entry of ``allowlist``."""
    return any(_is_under_entry(url, parse_url(entry)) for entry in allowlist if not entry.startswith(_S3_PREFIX))


def check_url(text: str, allowlist: Sequence[str], *, field: str = "url") -> httpx.URL:
    """Return the parsed URL if it is under ``allowlist``, else raise a ``Problem`` about ``field``."""
    try:
        url = parse_url(text)
    except ValueError as error:
        raise Problem("invalid_url", f"{field} cannot be called: {error}.") from None
    if not is_allowed(url, allowlist):
        raise _build_not_allowed_problem(f"{field} {format_safe_url(url)}", allowlist)
    return url


def _build_not_allowed_problem(subject: str, allowlist: Sequence[str]) -> Problem:
    """Return a problem that does not say which list lacks the URL, as that would reveal other teams' entries."""
    return Problem(
        "url_not_allowed",
        f"{subject} is not under the caller's allow-list{'' if allowlist else ', which is empty'}. "
        "It must be in FUNCTREE_ALLOWED_URLS and, for a team's key, also in `allowed_urls` of "
        "[teams.NAME] in the keys file.",
    )


def format_safe_url(url: httpx.URL) -> str:
    """Return ``url`` without its query, which may contain a key, and its fragment."""
    return str(url.copy_with(query=None, fragment=None))


def _is_under_entry(url: httpx.URL, entry: httpx.URL) -> bool:
    if entry.query and url.query != entry.query:
        return False
    prefix = _split_path_segments(format_safe_url(entry).rstrip("/"))
    return _get_origin(url) == _get_origin(entry) and _split_path_segments(str(url))[: len(prefix)] == prefix


def _get_origin(url: httpx.URL) -> tuple[str, bytes, int]:
    return url.scheme, url.raw_host, url.port or _DEFAULT_PORTS[url.scheme]


def _split_path_segments(text: str) -> list[str]:
    """Return the percent-decoded path segments of the URL ``text``, without resolving dot segments."""
    address = re.split(r"[?#]", text, maxsplit=1)[0]
    return [unquote(segment) for segment in address.split("/")[3:]]
