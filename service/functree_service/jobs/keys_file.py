"""The format of FUNCTREE_KEYS_FILE: named keys, and the allow-list of each team.

Each entry is validated separately, so an invalid one grants nothing and affects no other. No error
quotes a value, which may be a key that was pasted by mistake.
"""

import re
import tomllib
from dataclasses import dataclass, field
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, model_validator

from functree import InputError
from functree.schemas.base import RequestModel, format_unknown_name, validate_fields
from functree_service.jobs.callers import Role
from functree_workers.outbound.allowlist import parse_entry
from functree_workers.settings import StringList


def _check_name(name: str) -> str:
    if not re.fullmatch(r"\w([\w .@/+-]{0,98}\w)?", name):
        raise ValueError("Give up to 100 letters and digits, with any of ' _.@/+-' between them")
    return name


_Name = Annotated[str, AfterValidator(_check_name)]
_Digest = Annotated[str, Field(pattern="^[0-9a-fA-F]{64}$"), AfterValidator(str.lower)]


class KeyEntry(RequestModel):
    name: _Name
    team: _Name | None = None
    role: Role
    sha256: _Digest

    @model_validator(mode="after")
    def _check_team(self) -> Self:
        if self.team is None and self.role != "admin":
            raise ValueError("A key that is not an admin's needs a team")
        return self


class _TeamEntry(RequestModel):
    allowed_urls: StringList = ()


@dataclass
class KeysFile:
    """The valid entries, and one error message for each entry that was skipped."""

    keys: list[KeyEntry] = field(default_factory=list)
    team_urls: dict[str, list[str]] = field(default_factory=dict)
    errors: list[str] = field(default_factory=list)


def parse_keys_file(content: bytes) -> KeysFile:
    """Parse the TOML ``content``, collecting the valid entries and an error for each invalid one."""
    try:
        document = tomllib.loads(content.decode("utf-8-sig"))
    except UnicodeDecodeError:
        return KeysFile(errors=["It is not UTF-8 text."])
    except (ValueError, RecursionError) as error:
        return KeysFile(errors=[f"It is not TOML: {error}."])
    file = KeysFile()
    for name, value in document.items():
        match name, value:
            case "keys", list():
                _add_keys(file, value)
            case "teams", dict():
                _add_teams(file, value)
            case "keys" | "teams", _:
                file.errors.append(f"{name}: Use the headers [[keys]] and [teams.NAME].")
            case _:
                file.errors.append(format_unknown_name("table", name, ("keys", "teams")))
    return file


def _add_keys(file: KeysFile, tables: list[Any]) -> None:
    """Validate each of ``tables`` as a key entry, and add it or its error to ``file``."""
    names: set[str] = set()
    for index, table in enumerate(tables):
        try:
            entry = validate_fields(KeyEntry, table)
            if entry.name in names:
                raise InputError(f"Two keys are named {entry.name}.")
        except InputError as error:
            file.errors.append(f"keys[{index}]: {error}")
        else:
            names.add(entry.name)
            file.keys.append(entry)


def _add_teams(file: KeysFile, tables: dict[str, Any]) -> None:
    """Add the valid URLs of each team in ``tables``, and any errors, to ``file``."""
    for team, table in tables.items():
        try:
            urls = validate_fields(_TeamEntry, table).allowed_urls
        except InputError as error:
            file.errors.append(f"teams.{team}: {error}")
            continue
        for index, url in enumerate(urls):
            try:
                parse_entry(url)
            except ValueError as error:
                file.errors.append(f"teams.{team}.allowed_urls[{index}]: {error}.")
            else:
                file.team_urls.setdefault(team, []).append(url)
