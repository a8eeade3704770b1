"""A child process that cannot outlive this one, even if this one is killed."""

import fcntl
import subprocess
from collections.abc import Mapping, Sequence

# The shell execs the command after starting a watchdog in the same new process group. The watchdog
# reads a pipe that only this process writes to, and kills the group when it closes.
_WATCHDOG_SCRIPT = 'exec 9<&0; (trap "" INT TERM HUP; read _ <&9; kill -KILL 0) & exec "$@" </dev/null 9<&-'


def duplicate_descriptor(descriptor: int) -> int:
    """Duplicate ``descriptor`` for ``pass_fds``, above the range that the watchdog shell can use."""
    return fcntl.fcntl(descriptor, fcntl.F_DUPFD_CLOEXEC, 10)


class ChildProcess:
    """A subprocess whose entire process group is killed when the command exits."""

    def __init__(
        self, command: Sequence[str], *, environment: Mapping[str, str] | None = None, pass_fds: Sequence[int] = ()
    ):
        self._process = subprocess.Popen(
            ["/bin/sh", "-c", _WATCHDOG_SCRIPT, "functree", *command],
            stdin=subprocess.PIPE,
            env=environment,
            pass_fds=pass_fds,
            process_group=0,
        )

    def is_alive(self) -> bool:
        if self._process.poll() is None:
            return True
        if self._process.stdin:
            self._process.stdin.close()
        return False

    def terminate(self) -> None:
        self._process.terminate()

    def kill(self) -> None:
        self._process.kill()
