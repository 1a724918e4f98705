"""Telling an operator which peppers and sealing secrets live keys still need."""

from keytoll_accounts.app import App
from keytoll_chassis import clock
from keytoll_chassis.messaging.handlers import handler
from keytoll_contracts.rolling import CountSecretUse, KeyGroup, SecretUse


def _part(text: str, index: int) -> dict[str, object]:
    """A digest is LABEL.HMAC, and a sealed value is s1.LABEL.BOX."""
    return {"$arrayElemAt": [{"$split": [text, "."]}, index]}


@handler
async def count_secret_use(app: App, request: CountSecretUse) -> SecretUse:
    needs = {
        "peppers": {"$map": {"input": "$digests", "in": _part("$$this", 0)}},
        "sealing_secret": _part("$sealed", 1),
    }
    groups = await app.keys.aggregate(
        [
            {"$match": {"ends_at": {"$gt": clock.now()}}},
            {"$group": {"_id": needs, "keys": {"$sum": 1}}},
        ]
    )
    return SecretUse(
        peppers=app.peppers.labels,
        sealing_secrets=app.sealer.labels,
        groups=[KeyGroup(**group["_id"], keys=group["keys"]) for group in groups],
    )
