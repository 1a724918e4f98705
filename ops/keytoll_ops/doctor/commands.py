"""`keytoll doctor`: what is wrong with a deployment, and how to fix it."""

import asyncio
import json
from collections import Counter
from dataclasses import asdict
from typing import Annotated

import typer

from keytoll_ops.connection import AsJson, SandboxDir, load_settings
from keytoll_ops.doctor.results import Finding

_COLOURS = {"ok": "green", "warning": "yellow", "failed": "red", "skipped": None}


def doctor(
    timeout: Annotated[float, typer.Option(min=1, max=600, help="Seconds for each check.")] = 20,
    as_json: AsJson = False,
    directory: SandboxDir = None,
) -> None:
    """Check the settings, servers and providers. Exits with 1 if a check fails."""
    from keytoll_chassis.telemetry import logs
    from keytoll_ops.doctor.runner import run_checks

    settings = load_settings(directory)
    logs.configure("ops", "error")
    findings = asyncio.run(run_checks(settings, timeout))
    healthy = all(finding.status != "failed" for finding in findings)
    if as_json:
        typer.echo(json.dumps({"ok": healthy, "findings": [asdict(each) for each in findings]}))
    else:
        _show(findings)
    raise typer.Exit(0 if healthy else 1)


def _show(findings: list[Finding]) -> None:
    width = max(len(finding.check) for finding in findings)
    for finding in findings:
        status = typer.style(f"{finding.status:7}", fg=_COLOURS[finding.status])
        text = f"{finding.detail}\nFix: {finding.fix}" if finding.fix else finding.detail
        indented = text.replace("\n", "\n" + " " * (width + 11))
        typer.echo(f"{status}  {finding.check:{width}}  {indented}")
    counts = Counter(finding.status for finding in findings)
    typer.echo("\n" + ", ".join(f"{status}: {count}" for status, count in counts.items()))
