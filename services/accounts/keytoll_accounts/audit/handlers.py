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
    # An unproven key's holder may be a stranger, who must not learn the owner's IP addresses.
    return await trail.page(
        app, principal.account.id, request.limit, request.after, hide_ips=principal.is_unproven
    )
