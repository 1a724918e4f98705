import pytest
from pymongo.errors import AutoReconnect, DuplicateKeyError, OperationFailure, WriteConcernError

from keytoll_chassis import context
from keytoll_chassis.config import sections
from keytoll_chassis.errors import Unavailable
from keytoll_chassis.messaging.bus import Bus, wrap
from keytoll_chassis.messaging.handlers import Handler
from keytoll_chassis.messaging.idempotency import IdempotencyStore
from keytoll_chassis.sealing import Sealer
from keytoll_chassis.storage.store import Store
from keytoll_contracts.gateway import ReportUsage


@pytest.mark.parametrize(
    ("error", "raised"),
    [
        (AutoReconnect("Connection reset by peer"), Unavailable),
        (WriteConcernError("Replication is being shut down", 91), Unavailable),
        (
            OperationFailure("Stepped down", 189, {"errorLabels": ["RetryableWriteError"]}),
            Unavailable,
        ),
        (DuplicateKeyError("A mistake in a handler", 11000), DuplicateKeyError),
    ],
)
async def test_mongodbs_outages_are_a_503_and_its_other_errors_are_not(error, raised):
    async def fail(app, message):
        raise error

    store = Store("mongodb://127.0.0.1:1/?connect=false", "tests", Bus([], sections.Bus()))
    idempotency = IdempotencyStore(store, Sealer(["s" * 32]), 60)
    dispatch = idempotency.dispatcher(None, {ReportUsage: Handler(ReportUsage, fail, atomic=False)})
    context.incoming.set(wrap(ReportUsage()))
    with pytest.raises(raised):
        await dispatch(ReportUsage())
