"""keytoll.toml: reading it, and explaining what is wrong with it."""

import difflib
import re
import tomllib
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from keytoll_chassis.config.model import Config
from keytoll_chassis.errors import ConfigError
from keytoll_chassis.text import decode_text

MAX_BYTES = 1024 * 1024


def load_config(
    path: Path,
    public_url: str | None = None,
    upstream_url: str | None = None,
    dashboard_url: str | None = None,
) -> Config:
    """The addresses given replace the file's. A new public_url takes the dashboard along."""
    data = _read(path)
    site = data.setdefault("site", {})
    if isinstance(site, dict):
        if public_url:
            site.update(public_url=public_url, dashboard_url=None)
        if dashboard_url:
            site.update(dashboard_url=dashboard_url)
        if isinstance(site.get("templates"), str):
            site["templates"] = path.absolute().parent / site["templates"]
            if not site["templates"].is_dir():
                raise ConfigError(f"{path}: site.templates: make the folder {site['templates']}.")
    if upstream_url:
        _move_upstream(data, upstream_url)
    try:
        return Config.model_validate(data)
    except ValidationError as error:
        mistakes = (f"{path}: {_explain(mistake)}" for mistake in error.errors())
        raise ConfigError("\n".join(mistakes)) from None


def _move_upstream(data: dict[str, Any], url: str) -> None:
    """A named upstream at the same address is the same server, and moves with it."""
    default, named = data.setdefault("upstream", {}), data.get("upstreams")
    if not isinstance(default, dict):
        return
    old_url, default["url"] = default.get("url"), url
    if old_url and isinstance(named, dict):
        for upstream in named.values():
            if isinstance(upstream, dict) and upstream.get("url") == old_url:
                upstream["url"] = url


def _read(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ConfigError(
            f"{path}: {error.strerror}. Set KEYTOLL_CONFIG to the path of your keytoll.toml."
        ) from None
    if len(raw) > MAX_BYTES:
        raise ConfigError(f"{path} is over {MAX_BYTES} bytes. Is it the right file?")
    try:
        text = re.sub(r"\r+\n?", "\n", decode_text(raw)).rstrip("\x1a")
        # Floats stay text, so that a price such as 0.04 is read exactly.
        return tomllib.loads(text, parse_float=lambda text: text.replace("_", ""))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ConfigError(
            f"{path}: line {line} is in an unknown encoding. Save it as UTF-8."
        ) from None
    except RecursionError:
        raise ConfigError(f"{path} is nested too deeply. Is it the right file?") from None
    except tomllib.TOMLDecodeError as error:
        raise ConfigError(f"{path} is not valid TOML: {error}.{_hint(text, str(error))}") from None


def _hint(text: str, error: str) -> str:
    place = re.search(r"line (\d+)", error)
    line = text.split("\n")[int(place[1]) - 1] if place else ""
    if re.search("[\u201c\u201d\u2018\u2019]", line):
        return ' That line has curly quotes: use straight ones (").'
    odd = re.search("[\xa0\u200b\ufeff\u2028]", line)
    if odd:
        return f" That line has an invisible character (U+{ord(odd[0]):04X}): retype it."
    return f" That line is: {line.strip()[:120]}" if line.strip() else ""


def _explain(mistake: ErrorDetails) -> str:
    place = [part for part in mistake["loc"] if part != "[key]"]
    setting = "".join(f"[{p + 1}]" if isinstance(p, int) else f".{p}" for p in place).lstrip(".")
    if mistake["type"] == "missing":
        return f"{setting} is missing. Add it."
    if mistake["type"] == "extra_forbidden":
        known = _settings_at(place[:-1])
        close = difflib.get_close_matches(str(place[-1]).lower(), known, n=1)
        fix = f"Did you mean {close[0]}?" if close else f"Use one of: {', '.join(known)}."
        return f"{setting} is not a setting. {fix}"
    cause = mistake["msg"].removeprefix("Value error, ").replace("Input should", "must")
    if not setting:
        return f"{cause}."
    value = mistake["input"]
    # What stands where a variable's name should may be the secret itself.
    if isinstance(value, dict | list) or "headers_from_env" in place:
        return f"{setting}: {cause}."
    return f"{setting}: {cause} (found {str(value)[:60]!r})."


def _settings_at(place: list[str | int]) -> list[str]:
    model: type[BaseModel] = Config
    if place:
        annotation = Config.model_fields[str(place[0])].annotation
        candidates = (annotation, *get_args(annotation))
        model = next(c for c in candidates if hasattr(c, "model_fields"))  # type: ignore[assignment]
    return list(model.model_fields)
