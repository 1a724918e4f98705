"""Chromium under Playwright, and the checks that every page must pass.

`chromium` lasts for a module, since a running sync Playwright breaks any async test after it.
Take both fixtures into a folder's conftest.py:

    from tests.browsers import chromium, open_page  # noqa: F401
"""

import os
from functools import cache
from importlib.resources import files

import pytest
from playwright.sync_api import expect, sync_playwright

from tests import programs

DESKTOP = {"width": 1280, "height": 800}
PHONE = {"width": 360, "height": 740}
_WAIT_MS = 20_000


@pytest.fixture(scope="module")
def chromium():
    expect.set_options(timeout=_WAIT_MS)
    only_loopback = "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost, EXCLUDE *.localhost"
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=programs.browser(),
            args=["--no-proxy-server", f"--host-resolver-rules={only_loopback}"],
        )
        yield browser
        browser.close()


@pytest.fixture
def open_page(chromium):
    """Opens a page on a new device. Whatever is left in `page.errors` fails the test."""
    pages = []

    def open_one(base_url=None, **options):
        # The gateway trusts 127.0.0.1 as a proxy, so this gives the device limits of its own.
        address = ".".join(["10", *(str(byte) for byte in os.urandom(3))])
        defaults = {
            "viewport": DESKTOP,
            "extra_http_headers": {"X-Forwarded-For": address},
            "permissions": ["clipboard-read", "clipboard-write"],
        }
        context = chromium.new_context(base_url=base_url, **defaults | options)
        context.set_default_timeout(_WAIT_MS)
        page = context.new_page()
        page.address, page.errors = address, []

        def note(message):
            if message.type == "error":
                page.errors.append(f"{message.text} ({message.location['url']})")

        page.on("console", note)
        page.on("pageerror", lambda error: page.errors.append(str(error)))
        pages.append(page)
        return page

    yield open_one
    for page in pages:
        page.context.close()
    errors = [error for page in pages for error in page.errors]
    assert not errors, f"The console has errors: {errors}"


def forgive_status(page, status):
    """Chromium logs each refused request as an error. This takes out one that a test caused."""

    def caused(text):
        return f"responded with a status of {status}" in text

    if not any(map(caused, page.errors)):
        page.wait_for_event("console", lambda message: caused(message.text))
    page.errors.remove(next(filter(caused, page.errors)))


@cache
def _axe():
    return (files("axe_playwright_python") / "axe.min.js").read_text()


def assert_accessible(page):
    """No serious or critical axe finding, and nothing wider than the window."""
    # Evaluated, as the page's content security policy would refuse a script element.
    if not page.evaluate("'axe' in window"):
        page.evaluate(_axe())
    violations = page.evaluate(
        "async () => (await axe.run({preload: false, resultTypes: ['violations']})).violations"
    )
    findings = [
        f"{violation['id']}: {node['html'][:200]}\n{node['failureSummary']}"
        for violation in violations
        if violation["impact"] in ("serious", "critical")
        for node in violation["nodes"]
    ]
    assert not findings, f"{page.url}\n" + "\n".join(findings)
    spill = page.evaluate("document.documentElement.scrollWidth - window.innerWidth")
    assert spill <= 0, f"{page.url} is {spill} px wider than its window"
