"""An owner reads the audit trail."""

from keytoll_accounts.app import App
from keytoll_accounts.audit import trail
from keytoll_accounts.sign_in import principals
from keytoll_chassis.messaging.handlers import handler
from keytoll_contracts.accounts import AuditPage, ReadAudit


@handler
async def read_audit(app: App, request: ReadAudit) -> AuditPage:
    principal = await principals.identify(app, request.credential)
    principal.require_unrestricted()
    page = await trail.page(app, principal.account.id, request.limit, request.after)
    if principal.key and principal.key.unproven:
        # Its holder may be a stranger, who has no business knowing where the owner is.
        hidden = [entry.model_copy(update={"client": None}) for entry in page.entries]
        return page.model_copy(update={"entries": hidden})
    return page
