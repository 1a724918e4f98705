"""Readable shades of a brand colour, whichever it is."""

_CONTRAST = 4.6  # WCAG asks 4.5 of text
_STEPS = 50


def _luminance(colour: str) -> float:
    linear = [
        level / 12.92 if level <= 0.04045 else ((level + 0.055) / 1.055) ** 2.4
        for level in (byte / 255 for byte in bytes.fromhex(colour[1:]))
    ]
    return float(0.2126 * linear[0] + 0.7152 * linear[1] + 0.0722 * linear[2])


def contrast(one: str, other: str) -> float:
    darker, lighter = sorted((_luminance(one), _luminance(other)))
    return (lighter + 0.05) / (darker + 0.05)


def ink(background: str) -> str:
    """White or black, whichever reads better on it."""
    return max("#ffffff", "#000000", key=lambda text: contrast(text, background))


def legible(colour: str, background: str) -> str:
    """The colour, made just as much darker or lighter as text on this background needs."""
    extreme = ink(background)
    channels = list(zip(bytes.fromhex(colour[1:]), bytes.fromhex(extreme[1:]), strict=True))
    for step in range(_STEPS):
        shade = "#" + bytes(own + (far - own) * step // _STEPS for own, far in channels).hex()
        if contrast(shade, background) >= _CONTRAST:
            return shade
    return extreme
