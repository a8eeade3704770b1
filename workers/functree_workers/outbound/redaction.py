"""Redaction of request secrets from a server's error text.

Error pages echo requests in full, truncated, escaped or re-encoded. So a word is masked if it
shares a short substring with any common encoding of a secret.
"""

import base64
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from urllib.parse import quote

MASK = "[redacted]"
_MIN_MATCH_CHARACTERS = 5
"""Shorter substrings would mask ordinary words. A shorter secret is matched in full."""
_WORD = re.compile(r"""[^\s"',{}\[\]()<>]+""")


def redact_secrets(text: str, secrets: Iterable[str]) -> str:
    """Return ``text`` with each word masked that overlaps part of a secret, ignoring case."""
    mask = bytearray(len(text))
    for encoding in {encoding.lower() for secret in secrets for encoding in _iter_encodings(secret)}:
        match_length = min(len(encoding), _MIN_MATCH_CHARACTERS)
        substrings = {encoding[start : start + match_length] for start in range(len(encoding) - match_length + 1)}
        for start in range(len(text)):
            if text[start : start + match_length].lower() in substrings:
                mask[start : start + match_length] = b"\1" * match_length
    return _WORD.sub(lambda word: MASK if any(mask[slice(*word.span())]) else word[0], text)


def _iter_encodings(secret: str) -> Iterator[str]:
    """Yield ``secret`` and the token of "Scheme token": literal, encoded, and decoded as for Basic auth."""
    for part in {secret, *secret.split()[-1:]} - {""}:
        yield from (part, quote(part, safe=""), part.encode().hex())
        for offset in range(3):
            if data := part.encode()[offset:]:
                yield from (base64.b64encode(data).decode(), base64.urlsafe_b64encode(data).decode())
        with suppress(ValueError):
            yield from filter(None, base64.b64decode(part, validate=True).decode().split(":"))
