"""The seller's own templates: read once, and tried before any customer meets them."""

import traceback
from pathlib import Path

from keytoll_chassis.config import Config
from keytoll_chassis.config.settings import Settings
from keytoll_chassis.errors import ConfigError
from keytoll_chassis.templates import SellerTemplates, explain
from keytoll_gateway.dashboard.rendering import ASSET_TYPES, OWN_TEMPLATES, Pages
from keytoll_gateway.dashboard.samples import samples

_SUFFIXES = {".html", *ASSET_TYPES}


def _read_overrides(folder: Path) -> SellerTemplates:
    known = {*OWN_TEMPLATES.list_templates(), "custom.css"}

    def is_known(name: str) -> bool:
        path = Path(name)
        return name in known or (path.parent == Path("assets") and path.suffix in ASSET_TYPES)

    paths = [path for path in folder.rglob("[!.]*") if path.suffix in _SUFFIXES]
    advice = f"Use one of these names: {', '.join(sorted(known))}. Or"
    return SellerTemplates(folder, paths, is_known, advice)


def load_pages(settings: Settings, config: Config) -> Pages:
    """Raises ConfigError for a broken override."""
    if not config.site.templates:
        return Pages(settings, config)
    overrides = _read_overrides(config.site.templates / "dashboard")
    if not overrides.list_templates():
        return Pages(settings, config)
    pages = Pages(settings, config, overrides)
    try:
        for name in overrides.list_templates():
            pages.templates.get_template(name)
        _ = pages.assets
        for page in samples(config):
            pages.respond(page)
    except Exception as error:  # a seller's template can raise anything
        place = overrides.place_of(error) or _place_of_use(error, overrides.folder)
        raise ConfigError(explain(error, place)) from None
    return pages


def _place_of_use(error: Exception, folder: Path) -> str:
    """A macro that an override leaves out fails in Keytoll's own template that calls it."""
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        path = Path(frame.filename)
        if path.suffix in _SUFFIXES:
            return f"{folder}, as used by {path.name}, line {frame.lineno}"
    return str(folder)
