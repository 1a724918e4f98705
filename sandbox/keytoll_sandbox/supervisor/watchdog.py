"""Ends the sandbox's processes when the supervisor is killed before it can.

The supervisor writes the live process groups to our standard input, one line per change. The
kernel closes that pipe however the supervisor dies. Unlike a parent-death signal, this reaches
grandchildren too, such as the gateway's workers.
"""

import contextlib
import os
import signal
import sys


def main() -> None:
    groups: list[str] = []
    for line in sys.stdin:
        groups = line.split()
    for group in groups:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(int(group), signal.SIGKILL)


if __name__ == "__main__":
    main()
