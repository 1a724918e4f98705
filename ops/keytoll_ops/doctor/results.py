"""What a check found. Anything but good news comes with its fix."""

import re
from dataclasses import dataclass
from typing import Literal

from keytoll_chassis.errors import ConfigError
from keytoll_chassis.telemetry.logs import masked


@dataclass(frozen=True)
class Finding:
    check: str
    status: Literal["ok", "warning", "failed", "skipped"]
    detail: str
    fix: str | None = None


def ok(check: str, detail: str) -> Finding:
    return Finding(check, "ok", detail)


def warning(check: str, detail: str, fix: str) -> Finding:
    return Finding(check, "warning", masked(detail), fix)


def failed(check: str, detail: str, fix: str) -> Finding:
    return Finding(check, "failed", masked(detail), fix)


def skipped(check: str, needs: str) -> Finding:
    return Finding(check, "skipped", "It was not checked.", f"First mend: {needs}.")


def config_findings(check: str, error: ConfigError) -> list[Finding]:
    """Each line of a ConfigError says what is wrong, and then usually how to fix it."""
    parts = (re.split(r"(?<=\.) (?=[A-Z])", line, maxsplit=1) for line in str(error).splitlines())
    return [
        failed(check, cause, fix[0] if fix else "Correct it, and run this again.")
        for cause, *fix in parts
    ]
