"""Sign-in links and sessions."""

from datetime import datetime

from pymongo import IndexModel

from keytoll_chassis.storage.mongo import Record, expiring
from keytoll_contracts.sign_in import Destination


class SignInToken(Record):
    """Its id is the token's digest."""

    COLLECTION = "sign_in_tokens"
    INDEXES = (expiring("expires_at"), IndexModel("account_id"))

    account_id: str
    destination: Destination
    expires_at: datetime


class Session(Record):
    """Its id is the token's digest."""

    COLLECTION = "sessions"
    INDEXES = (expiring("expires_at"), IndexModel("account_id"))

    account_id: str
    expires_at: datetime
