"""The programs that tests drive, besides the three servers. None needs root to install.

`python -m tests.programs` downloads all that are missing, and the servers too.
"""

import os
import shutil
import sys
from functools import cache, partial

from keytoll_sandbox import servers
from keytoll_sandbox.errors import SandboxError
from keytoll_sandbox.servers import conda
from tests import debian_packages

# Each program's package on conda-forge, and its series.
PACKAGES = {
    "actionlint": ("actionlint", "1"),
    "caddy": ("caddy", "2"),
    "nginx": ("nginx", "1"),
    "wrk": ("wrk", "4"),
}
FOR_TESTS = ("actionlint", "caddy", "nginx", "promtool")
# The shell is the same engine without the rest of a browser, and takes half the time.
BROWSERS = ("chromium-headless-shell", "chromium", "google-chrome")

report = partial(print, file=sys.stderr, flush=True)


@cache
def program(name):
    """The path of a program: the one on PATH, or else a download."""
    # Debian keeps nginx where only root's PATH looks.
    installed = shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin")
    if installed:
        return installed
    if name == "promtool":  # conda-forge's prometheus comes without it.
        return debian_packages.promtool(report)
    prefix = conda.install(*PACKAGES[name], report)
    # conda-forge's bin/nginx is a script that adds a configuration of its own.
    return shutil.which(name, path=f"{prefix}/sbin:{prefix}/bin")


@cache
def browser():
    """The path of a Chromium: one on PATH, or else Debian's. conda-forge has none."""
    for name in BROWSERS:
        installed = shutil.which(name)
        if installed:
            return installed
    return debian_packages.chromium(report)


def main():
    steps = [partial(servers.find_binary, server, report=report) for server in servers.SERVERS]
    steps += [partial(program, name) for name in FOR_TESTS]
    problems = []
    for step in [*steps, browser]:
        try:
            step()
        except (SandboxError, conda.DownloadError) as error:
            problems.append(str(error))
    if problems:
        sys.exit("\n\n".join(problems))


if __name__ == "__main__":
    main()
