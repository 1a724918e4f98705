"""How many live keys still need each old pepper and sealing secret."""

import asyncio
from collections import Counter

from keytoll_chassis.config import Config
from keytoll_chassis.config.settings import Settings
from keytoll_chassis.errors import ConfigError
from keytoll_chassis.messaging.bus import CONNECT_SECONDS, Bus
from keytoll_contracts.rolling import CountSecretUse, SecretUse
from keytoll_ops.doctor.results import Finding, failed, ok, skipped, warning

_PEPPER, _SEALING = "KEYTOLL_KEY_PEPPER", "KEYTOLL_SEALING_SECRET"
_MIGRATES_WHEN = {_PEPPER: "used", _SEALING: "shown"}
_RESTART = "Give every service the same list, and restart them."


async def secrets_in_use(settings: Settings, config: Config) -> list[Finding]:
    try:
        peppers, sealing = settings.peppers.labels, settings.sealer.labels
        bus = Bus(settings.require_list("rabbitmq_url"), config.bus)
    except ConfigError:
        return [skipped("rolling", "secrets, rabbitmq")]
    async with bus.running():
        await asyncio.wait_for(bus.wait_connected(), CONNECT_SECONDS)
        use = await bus.request(CountSecretUse())
    return findings_of(use, peppers, sealing)


def findings_of(use: SecretUse, peppers: list[str], sealing: list[str]) -> list[Finding]:
    by_pepper, by_sealing = Counter[str | None](), Counter[str | None]()
    for group in use.groups:
        # A key needs only the first pepper that finds it.
        by_pepper[next((label for label in peppers if label in group.peppers), None)] += group.keys
        if label := group.sealing_secret:
            by_sealing[label if label in sealing else None] += group.keys
    return [
        *_needs(_PEPPER, peppers, use.peppers, by_pepper),
        *_needs(_SEALING, sealing, use.sealing_secrets, by_sealing),
    ]


def _needs(
    variable: str, labels: list[str], running: list[str], needs: Counter[str | None]
) -> list[Finding]:
    findings = []
    if labels != running:
        report = warning if labels[0] in running and running[0] in labels else failed
        findings.append(report("rolling", f"Accounts runs with another {variable}.", _RESTART))
    if lost := needs[None]:
        detail = f"Live keys that need a secret which {variable} lacks: {lost}."
        fix = "Put the old secret back, last in the list, or have their owners make new keys."
        findings.append(failed("rolling", detail, fix))
    for position, label in enumerate(labels[1:], 2):
        detail = f"Live keys that need secret {position} of {variable}: {needs[label]}."
        if needs[label]:
            fix = f"Keep it. A key moves to the first secret when it is {_MIGRATES_WHEN[variable]}."
            findings.append(warning("rolling", detail, fix))
        else:
            findings.append(ok("rolling", detail))
    return findings or [ok("rolling", f"No live key needs an older {variable}.")]
