"""Dead letters as an operator reads them, in a terminal or in the console."""

import json
from collections.abc import Sequence
from datetime import datetime
from typing import Any

import typer

from keytoll_chassis import clock
from keytoll_ops import display
from keytoll_ops.dead_letters.archive import Group
from keytoll_ops.dead_letters.masking import mask_body, mask_text
from keytoll_ops.dead_letters.records import Action, DeadLetter

HISTORY_HEADINGS = ("Time", "What", "By", "Detail")
AUDIT_HEADINGS = ("Time", "Action", "By", "Of", "Letters", "Reason")


def short_queue(queue: str) -> str:
    return queue.removeprefix("keytoll.")


def age(moment: datetime) -> str:
    seconds = max(0, int((clock.now() - moment).total_seconds()))
    for unit, length in (("d", 86400), ("h", 3600), ("m", 60)):
        if seconds >= 2 * length:
            return f"{seconds // length}{unit} ago"
    return f"{seconds}s ago"


def details(letter: DeadLetter, body: bytes) -> dict[str, Any]:
    data = letter.model_dump(exclude={"body", "overflows", "receipts", "mentions"})
    # In order of time: a replay is add_entry once it is confirmed, maybe after its own failure.
    data["history"].sort(key=lambda step: step["time"])
    return data | {"body": mask_body(body)}


def fields(data: dict[str, Any]) -> dict[str, object]:
    return {
        "Letter": data["id"],
        "State": data["state"],
        "Queue": data["queue"],
        "Type": data["type"],
        "Message": data["message_id"] and mask_text(data["message_id"]),
        "Request": data["correlation_id"] and mask_text(data["correlation_id"]),
        "Error": data["error"],
        "Given up": f"{display.counted(data['deaths'], 'time')}, last {age(data['died_at'])}",
    }


def body_text(data: dict[str, Any]) -> str:
    body = data["body"]
    text = body if isinstance(body, str) else json.dumps(body, indent=2, ensure_ascii=False)
    return display.printable(text, lines=True)


def history_rows(data: dict[str, Any]) -> list[tuple[object, ...]]:
    return [(s["time"], s["what"], s["by"], s["detail"]) for s in data["history"]]


def audit_row(action: Action) -> tuple[object, ...]:
    chosen = action.selection + (f" account={action.account}" if action.account else "")
    done = f"{action.done:,}" + ("" if action.finished else f" of {action.chosen:,}, unfinished")
    return action.time, action.verb, action.operator, chosen.strip(), done, action.reason


def print_groups(groups: Sequence[Group]) -> None:
    for group in groups:
        heading = f"{group.count:>7,}  {short_queue(group.queue)}  {group.type}"
        typer.secho(display.printable(heading), bold=True)
        typer.echo(f"{'':9}{display.printable(group.error)}")
        times = f"first {age(group.first_at)}, last {age(group.last_at)}"
        typer.echo(f"{'':9}--group {group.id}  {times}\n")


def print_letters(letters: Sequence[dict[str, Any]]) -> None:
    rows = ((x["id"], age(x["died_at"]), short_queue(x["queue"]), x["type"]) for x in letters)
    display.print_table(("Letter", "Failed", "Queue", "Type"), rows)


def print_details(data: dict[str, Any]) -> None:
    display.print_fields(fields(data))
    typer.echo()
    display.print_table(HISTORY_HEADINGS, history_rows(data))
    typer.echo(f"\n{body_text(data)}")
    if data["traceback"]:
        typer.echo(f"\n{display.printable(data['traceback'], lines=True)}")
