"""The identity of a request's caller."""

from typing import Literal, NamedTuple

Role = Literal["read", "write", "admin"]


class Caller(NamedTuple):
    """An authenticated caller. The defaults describe any caller of a service without keys.

    ``name`` is the key's name. The keys of a team have the same ``tenant_id``, so they are
    scheduled as one and share every quota. ``tenant_count`` is the number of distinct tenants.
    ``team_urls`` is the team's allow-list, or None for an admin.
    """

    name: str | None = None
    team: str | None = None
    role: Role = "admin"
    tenant_id: int = 0
    tenant_count: int = 1
    team_urls: list[str] | None = None

    @property
    def restricted_team(self) -> str | None:
        """The only team whose records this caller can access, or None if it can access all."""
        return None if self.role == "admin" else self.team


ANONYMOUS_CALLER = Caller()
