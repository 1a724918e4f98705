"""Telling an operator which peppers and sealing secrets live keys still need."""

from keytoll_accounts.app import App
from keytoll_chassis import clock
from keytoll_chassis.messaging.handlers import handler
from keytoll_contracts.rolling import CountSecretUse, SecretUse


@handler
async def count_secret_use(app: App, request: CountSecretUse) -> SecretUse:
    return SecretUse(
        peppers=app.peppers.labels,
        sealing_secrets=app.sealer.labels,
        groups=await app.keys.count_by_secret(clock.now()),
    )
