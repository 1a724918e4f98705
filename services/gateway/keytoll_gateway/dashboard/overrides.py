"""The seller's own templates: read once, and tried before any customer meets them."""

import traceback
from pathlib import Path

import jinja2

from keytoll_chassis.config import Config
from keytoll_chassis.config.settings import Settings
from keytoll_chassis.errors import ConfigError
from keytoll_chassis.text import decode_text
from keytoll_gateway.dashboard.rendering import ASSET_TYPES, OWN_TEMPLATES, Pages
from keytoll_gateway.dashboard.samples import samples

_SUFFIXES = {".html", *ASSET_TYPES}


class _Overrides(jinja2.BaseLoader):
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._sources: dict[str, str] = {}
        known = {*OWN_TEMPLATES.list_templates(), "custom.css"}
        for path in sorted(folder.rglob("[!.]*")):
            if path.suffix not in _SUFFIXES:
                continue
            name = path.relative_to(folder).as_posix()
            is_asset = path.parent == folder / "assets" and path.suffix in ASSET_TYPES
            if not (name in known or is_asset or path.name.startswith("_")):
                raise ConfigError(
                    f"{path} overrides nothing. Use one of these names: {', '.join(sorted(known))}."
                    " Or begin its name with _ if other templates include it."
                )
            try:
                self._sources[name] = decode_text(path.read_bytes())
            except (OSError, UnicodeDecodeError) as error:
                raise ConfigError(f"{path} cannot be read as text: {error}") from None

    def get_source(self, environment: jinja2.Environment, template: str) -> tuple[str, str, None]:
        if template not in self._sources:
            raise jinja2.TemplateNotFound(template)
        return self._sources[template], str(self.folder / template), None

    def list_templates(self) -> list[str]:
        return list(self._sources)


def load_pages(settings: Settings, config: Config) -> Pages:
    """Raises ConfigError for a broken override."""
    overrides = _Overrides(config.site.templates / "dashboard") if config.site.templates else None
    if overrides is None or not overrides.list_templates():
        return Pages(settings, config)
    pages = Pages(settings, config, overrides)
    try:
        for name in overrides.list_templates():
            pages.templates.get_template(name)
        _ = pages.assets
        for page in samples(config):
            pages.respond(page)
    except Exception as error:  # a seller's template can raise anything
        raise ConfigError(_explain(error, overrides.folder)) from None
    return pages


def _explain(error: Exception, folder: Path) -> str:
    # Jinja puts each template's file and line into the traceback.
    frames = traceback.extract_tb(error.__traceback__)
    in_templates = [frame for frame in frames if Path(frame.filename).suffix in _SUFFIXES]
    sellers = [frame for frame in in_templates if Path(frame.filename).is_relative_to(folder)]
    places = [f"{frame.filename}, line {frame.lineno}" for frame in sellers]
    # A macro that an override leaves out fails in the template that calls it.
    users = [f"{folder}, as used by {Path(f.filename).name}, line {f.lineno}" for f in in_templates]
    place = (places or users or [str(folder)])[-1]
    if isinstance(error, RecursionError):
        return f'{place}: It includes or extends itself. Put "keytoll/" before the name.'
    cause = error.message if isinstance(error, jinja2.TemplateSyntaxError) else error
    return f"{place}: {type(error).__name__}: {cause}"
