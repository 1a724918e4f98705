"""Unpacks Debian's headless Chromium, and the libraries that this machine lacks, without root."""

import platform
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

from keytoll_sandbox.servers.conda import DownloadError, cache_directory, download_lock

PACKAGES = ("chromium-headless-shell", "fonts-dejavu-core")
ADVICE = "Put chromium-headless-shell, chromium or google-chrome on PATH."
# With lists and a cache of its own, apt needs no root to download.
APT_CONFIG = """\
Dir::State::lists "{work}/lists";
Dir::Cache "{work}/cache";
Debug::NoLocking "true";
Acquire::Languages "none";
APT::Install-Recommends "false";
#clear APT::Update::Pre-Invoke;
#clear APT::Update::Post-Invoke;
#clear APT::Update::Post-Invoke-Success;
"""
FONTS = """\
<fontconfig>
  <dir>/usr/share/fonts</dir>
  <dir prefix="relative">usr/share/fonts</dir>
  <cachedir prefix="xdg">fontconfig</cachedir>
  <include ignore_missing="yes">/etc/fonts/conf.d</include>
</fontconfig>
"""
LAUNCHER = """\
#!/bin/sh
home=$(dirname "$0")
export LD_LIBRARY_PATH={libraries} FONTCONFIG_FILE="$home/fonts.conf"
exec "$home/usr/lib/chromium/chromium-headless-shell" "$@"
"""


def install(report):
    """The path of a script that runs it. Only the first call downloads."""
    if not (shutil.which("apt-get") and shutil.which("dpkg")):
        raise DownloadError(f"The browser tests need Chromium. {ADVICE}")
    # It links against the system's libraries, so one copy does not suit every release.
    release = platform.freedesktop_os_release().get("VERSION_CODENAME", "linux")
    home = cache_directory() / f"chromium-{release}-{platform.machine()}"
    try:
        with download_lock(report):
            if not home.exists():
                report(f"Downloading Debian's Chromium into {home} (only once)")
                with tempfile.TemporaryDirectory(dir=home.parent) as work:
                    # Only a complete tree gets the name that later runs look for.
                    _unpack(Path(work), report).rename(home)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise DownloadError(f"Could not download Chromium: {error}\n{ADVICE}") from error
    return home / "chromium"


def _unpack(work, report):
    for folder in ("lists/partial", "cache/archives/partial"):
        (work / folder).mkdir(parents=True)
    (work / "apt.conf").write_text(APT_CONFIG.format(work=work))
    apt = ("apt-get", "--quiet", "--yes", "--config-file", work / "apt.conf")
    _run(*apt, "update")
    report("  read the package lists")
    _run(*apt, "install", "--download-only", "--reinstall", *PACKAGES)
    packages = sorted(work.glob("cache/archives/*.deb"))
    report(f"  unpacking {len(packages)} packages")
    tree = work / "tree"
    for package in packages:
        # A newer C library, which apt may want too, works only with its own loader.
        if not package.name.startswith("libc6_"):
            _run("dpkg", "--extract", package, tree)
    folders = sorted({path.parent.relative_to(tree) for path in tree.rglob("lib*.so*")})
    libraries = ":".join(f'"$home"/{shlex.quote(str(folder))}' for folder in folders)
    (tree / "fonts.conf").write_text(FONTS)
    (tree / "chromium").write_text(LAUNCHER.format(libraries=libraries))
    (tree / "chromium").chmod(0o755)
    _run(tree / "chromium", "--version")
    return tree


def _run(*command):
    done = subprocess.run(
        command, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=900
    )
    if done.returncode:
        raise OSError(f"{command[0]} said: {done.stderr.strip()}")
