"""`keytoll keys`: revoking a key, and importing a seller's existing customers."""

import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from keytoll_chassis.errors import Refused
from keytoll_contracts.errors import ErrorCode
from keytoll_contracts.support import EndedKey, ImportResult, RevokeAnyKey
from keytoll_ops import display
from keytoll_ops.client import ask, enforce
from keytoll_ops.connection import AsJson, SandboxDir, load_settings, on_bus
from keytoll_ops.display import counted

if TYPE_CHECKING:
    from keytoll_chassis.messaging.bus import Bus

app = typer.Typer(help="Revoke and import API keys.", no_args_is_help=True)

_KEY_ID = re.compile(r"key_[0-9a-f]{24}")


@app.command()
def revoke(
    key: Annotated[
        str, typer.Argument(help="A key's id, or a leaked key. - reads it from standard input.")
    ] = "-",
    as_json: AsJson = False,
    directory: SandboxDir = None,
) -> None:
    """Revoke a key, and tell its owner. Once this has answered, no gateway accepts the key."""
    if key == "-":
        key = (
            typer.prompt("Key", hide_input=True, err=True)
            if sys.stdin.isatty()
            else _read_piped_key()
        )
    key = key.strip()
    if not key:
        raise typer.BadParameter("Give a key's id or a key, here or on standard input.")
    digests = load_settings(directory).peppers.digests(key.encode(errors="surrogateescape"))

    async def revoke_key(bus: "Bus") -> EndedKey:
        # By digest first: an imported key may look like an id, and must not cross the bus.
        try:
            ended = await ask(bus, RevokeAnyKey(digests=digests))
        except Refused as refused:
            if refused.code != ErrorCode.NOT_FOUND or not _KEY_ID.fullmatch(key):
                raise
            ended = await ask(bus, RevokeAnyKey(key_id=key))
        await enforce(bus, ended.grants, f"The revocation of {ended.key.id} is stored")
        return ended

    ended = on_bus(directory, revoke_key)
    if as_json:
        facts = ended.model_dump(include={"account_id", "email", "already"})
        display.print_json({"key_id": ended.key.id, "key_prefix": ended.key.key_prefix, **facts})
    else:
        state = "was revoked already" if ended.already else "is revoked"
        owner = f"{ended.email} ({ended.account_id})"
        typer.echo(display.printable(f"{ended.key.id} of {owner} {state}."))


def _read_piped_key() -> str:
    lines = sys.stdin.buffer.read(65536).decode("utf-8-sig", "surrogateescape").strip().splitlines()
    if len(lines) > 1:
        raise typer.BadParameter("Standard input has several lines. Give one key at a time.")
    return "".join(lines)


@app.command("import")
def import_keys(
    file: Annotated[Path, typer.Argument(help="CSV or JSON Lines. - is standard input.")],
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Check it, and only count.")] = False,
    encoding: Annotated[
        str | None, typer.Option(help="Of a file that is not Unicode, such as cp1252.")
    ] = None,
    as_json: AsJson = False,
    directory: SandboxDir = None,
) -> None:
    """Take in existing customers: email, tier, api_key or key_sha256, name, stripe_customer_id."""
    from keytoll_ops.importer import client, reader, rules

    settings = load_settings(directory)
    try:
        raw = sys.stdin.buffer.read() if str(file) == "-" else file.read_bytes()
        table = reader.read(raw, encoding)
    except OSError as error:
        raise typer.BadParameter(f"{file} cannot be read: {error.strerror}.") from None
    except reader.UnreadableFile as error:
        raise Refused(ErrorCode.VALIDATION_ERROR, f"{error}\nNothing was changed.") from None
    import_file = rules.group_rows(table, settings.load_config(), settings.peppers)
    for warning in import_file.warnings:
        display.warn(warning)
    result = on_bus(directory, lambda bus: client.import_accounts(bus, import_file, dry_run))
    if as_json:
        display.print_json({"dry_run": dry_run, **result.model_dump()})
    elif result.bad_rows:
        display.warn("\n".join(f"Line {row.line}: {row.cause}" for row in result.bad_rows))
        lines = len({row.line for row in result.bad_rows})
        display.warn(f"{counted(lines, 'bad row')}. Nothing was changed.")
    else:
        _print_result(result, dry_run)
    if result.bad_rows:
        raise typer.Exit(1)


def _print_result(result: ImportResult, dry_run: bool) -> None:
    added = f"{counted(result.accounts_added, 'account')} and {counted(result.keys_added, 'key')}"
    typer.echo(f"{'Would add' if dry_run else 'Added'} {added}.")
    if result.keys_present:
        typer.echo(f"There already: {counted(result.keys_present, 'key')}.")
    if result.keys_ended:
        typer.echo(f"Revoked or deleted earlier, and left so: {counted(result.keys_ended, 'key')}.")
    if result.customers_to_link:
        customers = counted(result.customers_to_link, "Stripe customer")
        typer.echo(
            f"Billing {'would link' if dry_run else 'is linking'} {customers} in the background. "
            "Any that it cannot link will be in `keytoll notices list` or `keytoll dlq list`."
        )
