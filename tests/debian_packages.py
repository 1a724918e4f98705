"""Unpacks the programs that conda-forge lacks from Debian's packages, without root."""

import platform
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

from keytoll_sandbox.servers.conda import DownloadError, cache_directory, download_lock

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


def chromium(report):
    return _install("chromium-headless-shell", _unpack_chromium, report)


def promtool(report):
    return _install("promtool", _unpack_promtool, report)


def _install(name, unpack, report):
    """The path of the program. Only the first call downloads."""
    if not (shutil.which("apt-get") and shutil.which("dpkg")):
        raise DownloadError(f"The tests need {name}. Install it, and put it on PATH.")
    # It links against the system's libraries, so one copy does not suit every release.
    release = platform.freedesktop_os_release().get("VERSION_CODENAME", "linux")
    home = cache_directory() / f"{name}-{release}-{platform.machine()}"
    try:
        with download_lock(report):
            if not home.exists():
                report(f"Downloading {name} with apt into {home.parent} (only once)")
                with tempfile.TemporaryDirectory(dir=home.parent) as work:
                    tree = Path(work, "tree")
                    unpack(Apt(Path(work), report), tree)
                    _run(tree / name, "--version")
                    # Only a complete tree gets the name that later runs look for.
                    tree.rename(home)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise DownloadError(
            f"Could not download {name}: {error}\nTry again, or install it and put it on PATH."
        ) from error
    return str(home / name)


class Apt:
    def __init__(self, work, report):
        self._work, self._report = work, report
        for folder in ("lists/partial", "cache/archives/partial"):
            (work / folder).mkdir(parents=True)
        (work / "apt.conf").write_text(APT_CONFIG.format(work=work))
        self._get("update")
        report("  read the package lists")

    def unpack(self, name, tree):
        self._get("download", name)
        self._extract(sorted(self._work.glob("*.deb")), tree)

    def unpack_with_dependencies(self, names, tree):
        """With those that this machine lacks."""
        self._get("install", "--download-only", "--reinstall", *names)
        self._extract(sorted(self._work.glob("cache/archives/*.deb")), tree)

    def _extract(self, packages, tree):
        self._report(f"  unpacking {len(packages)} packages")
        for package in packages:
            # A newer C library, which apt may want too, works only with its own loader.
            if not package.name.startswith("libc6_"):
                _run("dpkg", "--extract", package, tree)

    def _get(self, *arguments):
        config = self._work / "apt.conf"
        _run("apt-get", "--quiet", "--yes", "--config-file", config, *arguments, cwd=self._work)


def _unpack_chromium(apt, tree):
    apt.unpack_with_dependencies(["chromium-headless-shell", "fonts-dejavu-core"], tree)
    folders = sorted({path.parent.relative_to(tree) for path in tree.rglob("lib*.so*")})
    libraries = ":".join(f'"$home"/{shlex.quote(str(folder))}' for folder in folders)
    (tree / "fonts.conf").write_text(FONTS)
    launcher = tree / "chromium-headless-shell"
    launcher.write_text(LAUNCHER.format(libraries=libraries))
    launcher.chmod(0o755)


def _unpack_promtool(apt, tree):
    try:
        apt.unpack("promtool", tree)
    except OSError:  # In Debian 12 it is part of the server's package.
        apt.unpack("prometheus", tree)
    (tree / "promtool").symlink_to("usr/bin/promtool")


def _run(*command, cwd=None):
    done = subprocess.run(
        command, cwd=cwd, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=900
    )
    if done.returncode:
        raise OSError(f"{command[0]} said: {done.stderr.strip()}")
