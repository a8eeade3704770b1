"""API keys: the unnamed keys in FUNCTREE_API_KEYS, and the named keys in a reloadable file."""

import hashlib
import logging
import secrets

from functree import InputError
from functree.schemas.base import validate_fields
from functree_service.jobs.callers import Caller, Role
from functree_service.jobs.keys_file import KeyEntry, KeysFile, parse_keys_file
from functree_workers.jobs.team_allowlists import TeamAllowlists
from functree_workers.settings import Settings

log = logging.getLogger("functree.keys")


class KeyRegistry:
    """The valid API keys. File errors raise at startup; later, invalid entries are logged and skipped."""

    def __init__(self, settings: Settings):
        self._path = settings.keys_file
        self._unnamed_callers = {
            _hash_key(key.encode()): Caller(f"FUNCTREE_API_KEYS[{index}]", tenant_id=index)
            for index, key in enumerate(settings.api_keys)
        }
        if error := self._load_content(self._read_file()):
            raise InputError(error)

    def authenticate_key(self, key: bytes) -> Caller | None:
        """Return the caller for ``key``, or None. Lookup is by digest, so timing reveals no key."""
        self.reload_if_changed()
        return self._callers.get(_hash_key(key)) if key else None

    def reload_if_changed(self) -> None:
        """Reload the file if its content changed. Reading takes microseconds; an mtime can miss changes."""
        if (content := self._read_file()) == self._content:
            return
        if error := self._load_content(content):
            log.error(f"{error} Only valid entries are in force.")
        log.warning("Keys reloaded", extra={"file": self._path, "keys": len(self._callers)})

    def _read_file(self) -> bytes | str:
        """Return the file's bytes, or an error message if it cannot be read."""
        try:
            return self._path.read_bytes() if self._path else b""
        except OSError as error:
            return f"{error.strerror}."

    def _load_content(self, content: bytes | str) -> str | None:
        """Replace all keys and allow-lists. Return the error message, if the file has errors."""
        file = KeysFile(errors=[content]) if isinstance(content, str) else parse_keys_file(content)
        callers, duplicates = dict(self._unnamed_callers), set()
        for entry in file.keys:
            if existing_caller := callers.get(entry.sha256):
                file.errors.append(f"{entry.name} is the same key as {existing_caller.name}.")
                duplicates.add(entry.sha256)
            tenant_id = int(_hash_key((entry.team or f"\n{entry.name}").encode())[:12], 16)
            urls = None if entry.role == "admin" else file.team_urls.get(entry.team or "", [])
            callers[entry.sha256] = Caller(entry.name, entry.team, entry.role, tenant_id, team_urls=urls)
        tenant_count = len({caller.tenant_id for caller in callers.values()})
        self._callers = {
            digest: caller._replace(tenant_count=tenant_count)
            for digest, caller in callers.items()
            if digest not in duplicates  # The role and team of such a key are ambiguous.
        }
        self.allowlists = TeamAllowlists(team_urls=file.team_urls)
        self._content = content
        return f"FUNCTREE_KEYS_FILE {self._path}: {' '.join(file.errors)}" if file.errors else None


def generate_key(name: str, team: str | None, role: Role) -> tuple[str, str]:
    """Return a new API key and its TOML entry for the keys file."""
    key = f"ft_{secrets.token_hex(24)}"
    fields = {"name": name, "team": team, "role": role, "sha256": _hash_key(key.encode())}
    entry = validate_fields(KeyEntry, fields).model_dump(exclude_none=True)
    return key, "[[keys]]\n" + "".join(f'{field} = "{text}"\n' for field, text in entry.items())


def _hash_key(key: bytes) -> str:
    return hashlib.sha256(key).hexdigest()
