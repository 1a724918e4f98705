"""What billing could not decide, and leaves to an operator."""

from pydantic import Field

from keytoll_contracts.base import Micros, Model, Request, Time


class OperatorNotice(Model):
    """It is open until its cause is gone, or an operator marks it as done."""

    id: str
    kind: str = Field(description="Such as `unknown_price`. Later releases may add kinds.")
    detail: str = Field(description="What is the matter, and what to do about it.")
    account_id: str | None = None
    stripe_customer_id: str | None = None
    micros: Micros | None = Field(None, description="The sum at stake, if there is one.")
    opened_at: Time
    done_at: Time | None = None
    done_by: str | None = None


class OperatorNoticePage(Model):
    notices: list[OperatorNotice]
    open: int = Field(description="How many are open, on all pages and for all accounts.")
    currency: str
    next: str | None = None


class ListOperatorNotices(Request[OperatorNoticePage]):
    """List the open notices, or those that were marked as done. Oldest first."""

    TYPE = "billing.list_operator_notices.v1"
    LANE = "upkeep"
    account_id: str | None = None
    done: bool = False
    limit: int = Field(50, ge=1, le=500)
    after: str | None = None


class MarkNoticeDone(Request[OperatorNotice]):
    """Close a notice. If it is of overage that cannot be billed, that sum is never billed."""

    TYPE = "billing.mark_notice_done.v1"
    LANE = "upkeep"
    notice_id: str = Field(max_length=100)
    operator: str = Field(max_length=200)
