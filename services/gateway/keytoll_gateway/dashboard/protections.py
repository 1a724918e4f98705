"""The headers that keep a page from being framed, injected into, or given away in a referrer."""

from urllib.parse import urlsplit

from keytoll_chassis.config.sections import Site
from keytoll_chassis.config.settings import Settings

_REAL_STRIPE_JS = "https://js.stripe.com"


def _origin(url: str) -> str:
    parts = urlsplit(url)
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}"


def page_headers(site: Site, card_providers: Settings | None = None) -> dict[str, str]:
    """Only the card page, which names its providers, may load another site's script."""
    own = "'self'"
    policy = {
        "default-src": ["'none'"],
        "script-src": [own],
        "style-src": [own],
        "img-src": [own, *([_origin(site.logo_url)] if site.logo_url else [])],
        "connect-src": [own],
        "form-action": [own],
        "base-uri": ["'none'"],
        "frame-ancestors": ["'none'"],
    }
    if card_providers:
        scripts = [_origin(card_providers.stripe_js_url), _origin(card_providers.turnstile_url)]
        challenges = []
        if _REAL_STRIPE_JS in scripts:
            # Stripe.js spreads its frames over subdomains, and shows 3-D Secure from hooks.
            scripts.append("https://*.js.stripe.com")
            challenges.append("https://hooks.stripe.com")
        policy["script-src"] += scripts
        policy["frame-src"] = [*scripts, *challenges]
        policy["connect-src"].append(_origin(card_providers.stripe_api_url))
    return {
        "Content-Security-Policy": "; ".join(
            " ".join([name, *sources]) for name, sources in policy.items()
        ),
        "X-Frame-Options": "DENY",
        # Not no-referrer, under which a browser may send "Origin: null" with a change.
        "Referrer-Policy": "strict-origin",
        "Cross-Origin-Opener-Policy": "same-origin",
    }
