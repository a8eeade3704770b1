"""``functree key``."""

import os
import stat
import sys
from typing import Annotated

from typer import Argument, Option

from functree_service.cli.streams import write_text
from functree_service.jobs.callers import Role


def key(
    name: Annotated[str, Argument(metavar="NAME", help="The key's name in the log.")],
    role: Annotated[Role, Option(metavar="read|write|admin", help="The key's role.")],
    team: Annotated[str | None, Option("--team", metavar="TEAM", help="Its team; optional for an admin.")] = None,
) -> None:
    """Generate an API key, and print it with its entry for FUNCTREE_KEYS_FILE.

    If the output is redirected to a file, as with >> keys.toml, it contains only the entry, and the
    key is printed to standard error.
    """
    from functree_service.jobs.keys import generate_key

    secret, entry = generate_key(name, team, role)
    is_file = stat.S_ISREG(os.fstat(sys.stdout.fileno()).st_mode)
    write_text(f"The key, which is shown only now:\n{secret}\n", sys.stderr if is_file else sys.stdout)
    write_text(f"\n{entry}", sys.stdout)
