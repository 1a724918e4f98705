"""A mail's subject, text and HTML, from the seller's templates or else Keytoll's.

`NAME.jinja` is rendered twice, once with each format's layout and parts, so that the text and
the HTML always say the same.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from pathlib import Path

import jinja2
from pydantic import ValidationError

from keytoll_catalog import colours
from keytoll_chassis import clock
from keytoll_chassis.config import Config
from keytoll_chassis.errors import ConfigError, Unprocessable
from keytoll_chassis.templates import SellerTemplates, explain
from keytoll_contracts.mails import KINDS, KeyChange
from keytoll_notifier.composing import wording
from keytoll_notifier.composing.samples import samples

_SUFFIXES = (".jinja", ".html", ".txt")
_KNOWN = {f"{kind}{suffix}" for kind in KINDS for suffix in _SUFFIXES} | {
    f"{shared}.{form}" for shared in ("layout", "parts") for form in ("html", "txt")
}


@dataclass(frozen=True)
class Rendered:
    subject: str
    text: str
    html: str


class Templates:
    def __init__(self, config: Config) -> None:
        """Raises ConfigError for a broken override."""
        self._overrides = None
        if config.site.templates:
            self._overrides = _read_overrides(config.site.templates / "mail")
        self._text = self._environment(config, "txt")
        self._html = self._environment(config, "html")
        if self._overrides and self._overrides.list_templates():
            self._try_overrides(self._overrides, list(config.tiers))

    def render(
        self,
        kind: str,
        facts: Mapping[str, object],
        to: str,
        time: datetime,
        link: str | None = None,
        not_after: datetime | None = None,
    ) -> Rendered:
        """The same arguments give the same mail. Raises Unprocessable."""
        values = _checked(kind, facts, link)
        values |= {"to": to, "time": time, "link": link, "not_after": not_after}
        try:
            source = self._text.get_template(f"{kind}.jinja")
            subject = "".join(source.blocks["subject"](source.new_context(values)))
            values["subject"] = subject = wording.header_text(subject)
            text = self._text.select_template([f"{kind}.txt", source]).render(values)
            html = self._html.select_template([f"{kind}.html", f"{kind}.jinja"]).render(values)
        except Exception as error:  # a seller's template can raise anything
            raise Unprocessable(self._explain(error, f"{kind}.jinja")) from None
        if not subject:
            raise Unprocessable(f"The mail template {kind}.jinja gives an empty subject.")
        return Rendered(subject, re.sub(r"\n{3,}", "\n\n", text).strip() + "\n", html)

    def _environment(self, config: Config, form: str) -> jinja2.Environment:
        own = jinja2.PackageLoader("keytoll_notifier")
        loaders = [own, jinja2.PrefixLoader({"keytoll": own})]
        if self._overrides:
            loaders.insert(0, self._overrides)
        environment = jinja2.Environment(
            loader=jinja2.ChoiceLoader(loaders),
            autoescape=form == "html",
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
            auto_reload=False,
        )
        environment.globals.update(
            site=config.site, unit=config.usage, layout=f"layout.{form}", parts=f"parts.{form}"
        )
        environment.filters.update(
            plan=config.title,
            pack=config.pack_title,
            quantity=partial(config.usage.show, currency=config.billing.currency),
            when=wording.when,
            number=wording.number,
            price=partial(wording.price, currency=config.billing.currency),
            one_line=wording.one_line,
            ink=colours.ink,
        )
        return environment

    def _try_overrides(self, overrides: SellerTemplates, tiers: list[str]) -> None:
        for name in overrides.list_templates():
            try:
                template = self._text.get_template(name)
            except jinja2.TemplateSyntaxError as error:
                raise ConfigError(self._explain(error, name)) from None
            if name in _KNOWN and name.endswith(".jinja") and "subject" not in template.blocks:
                raise ConfigError(
                    f"{overrides.folder}/{name}, line 1: add a {{% block subject %}}."
                )
        now = clock.now()
        for kind, facts in samples(tiers[0], tiers[-1]):
            link = "https://example.com/sample" if KINDS[kind].HAS_LINK else None
            try:
                mail = self.render(kind, facts, "ada@example.com", now, link, now if link else None)
            except Unprocessable as error:
                raise ConfigError(str(error)) from None
            if link and not (link in mail.text and link in mail.html):
                raise ConfigError(
                    f"{overrides.folder}: "
                    f"the {kind} mail must show {{{{ link }}}} in text and HTML."
                )

    def _explain(self, error: Exception, name: str) -> str:
        place = self._overrides.place_of(error) if self._overrides else None
        return explain(error, place or f"The mail template {name}")


def _checked(kind: str, facts: Mapping[str, object], link: str | None) -> dict[str, object]:
    if kind not in KINDS:
        raise Unprocessable(f"There is no mail template named {kind[:60]}.")
    if KINDS[kind].HAS_LINK and not link:
        raise Unprocessable(f"The {kind} mail came without its link.")
    try:
        checked = KINDS[kind].model_validate(facts)
    except ValidationError as error:
        causes = "; ".join(f"{cause['loc'][0]}: {cause['msg']}" for cause in error.errors())
        raise Unprocessable(f"The {kind} mail came with wrong facts. {causes}") from None
    values: dict[str, object] = {
        name: wording.one_line(value) if isinstance(value, str) else value
        for name, value in checked
    }
    # A stranger may have named the key. This is not left to the template, which may be a seller's.
    if isinstance(checked, KeyChange) and checked.unproven:
        values["key_name"] = None
    return values


def _read_overrides(folder: Path) -> SellerTemplates:
    paths = [path for path in folder.glob("[!.]*") if path.suffix in _SUFFIXES]
    advice = f"Name it after layout, parts or a mail ({', '.join(KINDS)}), or"
    return SellerTemplates(folder, paths, lambda name: name in _KNOWN, advice)
