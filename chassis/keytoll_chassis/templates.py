"""A seller's own Jinja templates, for the dashboard or for mail."""

import traceback
from collections.abc import Callable, Iterable
from pathlib import Path

import jinja2

from keytoll_chassis.errors import ConfigError
from keytoll_chassis.text import decode_text


class SellerTemplates(jinja2.BaseLoader):
    """The files are read once, so that what start-up has tried is what customers get."""

    def __init__(
        self, folder: Path, paths: Iterable[Path], is_known: Callable[[str], bool], advice: str
    ) -> None:
        """Raises ConfigError, with `advice`, for a file that overrides nothing."""
        self.folder = folder
        self._sources: dict[str, str] = {}
        for path in sorted(paths):
            name = path.relative_to(folder).as_posix()
            if not is_known(name) and not path.name.startswith("_"):
                raise ConfigError(
                    f"{path} overrides nothing. "
                    f"{advice} begin its name with _ if other templates include it."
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

    def place_of(self, error: Exception) -> str | None:
        """The last file and line of the seller's that ran. Jinja puts them in the traceback."""
        paths = {str(self.folder / name) for name in self._sources}
        for frame in reversed(traceback.extract_tb(error.__traceback__)):
            if frame.filename in paths:
                return f"{frame.filename}, line {frame.lineno}"
        return None


def explain(error: Exception, place: str) -> str:
    if isinstance(error, RecursionError):
        return f'{place}: It includes or extends itself. Put "keytoll/" before the name.'
    cause = error.message if isinstance(error, jinja2.TemplateSyntaxError) else error
    return f"{place}: {type(error).__name__}: {cause}"
