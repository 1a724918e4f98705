"""Stripe counts in a currency's smallest unit, and refuses to charge very little."""

_WHOLE = "bif clp djf gnf jpy kmf krw mga pyg rwf vnd vuv xaf xof xpf"
_THOUSANDTHS = "bhd jod kwd omr tnd"
_NO_FRACTIONS = ("isk", "ugx")  # Stripe writes them with two decimals, which must be 00
_MINIMUMS = {
    "aed": 200,
    "czk": 1500,
    "dkk": 250,
    "gbp": 30,
    "hkd": 400,
    "huf": 17500,
    "isk": 7500,
    "mxn": 1000,
    "myr": 200,
    "nok": 300,
    "pln": 200,
    "ron": 200,
    "sek": 300,
    "thb": 1000,
}


def micros_per_unit(currency: str) -> int:
    if currency in _WHOLE.split():
        return 1_000_000
    if currency in _THOUSANDTHS.split():
        return 1_000
    return 10_000


def step(currency: str) -> int:
    """Stripe charges only multiples of this many units."""
    if currency in _THOUSANDTHS.split():
        return 10
    if currency in _NO_FRACTIONS:
        return 100
    return 1


def chargeable(micros: int, currency: str) -> int:
    """In units, rounded down to an amount that Stripe accepts."""
    return micros // (micros_per_unit(currency) * step(currency)) * step(currency)


def minimum_charge(currency: str) -> int:
    """An estimate that is too low does no harm: Stripe adds the sum to the next invoice."""
    return _MINIMUMS.get(currency, 50 * step(currency))
