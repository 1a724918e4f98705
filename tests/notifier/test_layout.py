"""The HTML in a real browser."""

from datetime import UTC, datetime

from playwright.async_api import async_playwright

from keytoll_notifier.composing.rendering import Templates
from keytoll_notifier.composing.samples import samples
from tests import programs

WIDEST = """Math.max(
    document.documentElement.scrollWidth,
    ...[...document.querySelectorAll("td")].map(c => c.getBoundingClientRect().x + c.scrollWidth)
)"""


async def test_every_mail_fits_a_small_phone_and_follows_dark_mode(configure):
    templates, now, long = Templates(configure()), datetime.now(UTC), "w" * 64
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=programs.browser())
        page = await browser.new_page(viewport={"width": 320, "height": 600})
        for kind, facts in dict(reversed(list(samples("pro", "tiny_plus")))).items():
            facts = facts | {"key_name": long, "client": "2001:db8" + ":abcd" * 6}
            link = f"https://example.com/{long * 4}"
            mail = templates.render(kind, facts, f"{long}@example.com", now, link, now)
            await page.set_content(mail.html)
            assert await page.evaluate(WIDEST) <= 320, kind

        ink = "getComputedStyle(document.querySelector('h1')).color"
        in_light = await page.evaluate(ink)
        await page.emulate_media(color_scheme="dark")
        assert await page.evaluate(ink) != in_light
