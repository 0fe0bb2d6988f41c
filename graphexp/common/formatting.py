"""How numbers and users' text are written, in the terminal and on the pages alike.

The pages' figures.js follows the same rules for the numbers that a page computes itself.
"""

import math
from collections.abc import Sequence

UNDEFINED = "n/a"
CERTAIN = 1e29
"""A log value beyond this is the wire's 1e30, an exact zero, give or take finite terms."""

_NAME_LENGTH = 64  # A SHA-256 in hex stays whole.


def inert(text: str) -> str:
    """With control characters, bidi overrides and other invisible marks spelled out."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def short(text: str) -> str:
    """Inert, and short enough for a sentence. Both ends stay, as ids often share a prefix."""
    return inert(text if len(text) <= _NAME_LENGTH else f"{text[:20]}…{text[-20:]}")


def number(value: float, digits: int = 3) -> str:
    """To some significant digits."""
    if value == 0:
        return "0"
    if abs(value) >= CERTAIN:
        return "∞"
    if abs(value) < 1e-4:
        mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
        return f"{mantissa}e{int(exponent)}"
    if abs(value) >= 10 ** (digits - 1) - 0.5:
        return f"{value:,.0f}"
    return f"{value:#.{digits}g}"


def probability(value: float, *, certain: bool = False, digits: int = 3) -> str:
    """Never rounded to 0 or 1: a hub's belief underflows, but only a prior makes it `certain`."""
    if certain and value in (0, 1):
        return f"{value:.0f}"
    if value == 0:
        return "<1e-300"
    if value > 0.99999:
        return ">0.99999"
    if value > 0.999:
        return f"{value:.{max(digits, 5)}f}"
    return number(value, digits)


def log_probability(log: float, digits: int = 3) -> str:
    """A probability from its logarithm, which is still right where the probability underflows."""
    if log <= -CERTAIN:
        return "0"
    if log > -600:
        return probability(math.exp(log), digits=digits)
    exponent, fraction = divmod(log / math.log(10), 1)
    mantissa, carry = f"{10**fraction:.{digits - 1}e}".split("e")
    return f"{mantissa}e{int(exponent) + int(carry)}"


def signed(log_odds: float | None) -> str:
    if log_odds is None:
        return UNDEFINED
    if abs(log_odds) >= CERTAIN:
        return "+∞" if log_odds > 0 else "-∞"
    if abs(log_odds) < 0.005:
        return "0.00"
    return f"{log_odds:+,.{2 if abs(log_odds) < 100 else 0}f}"


def percent(share: float | None) -> str:
    """0% and 100% mean none and all."""
    if share is None:
        return UNDEFINED
    if share in (0, 1):
        return f"{share:.0%}"
    return "<0.1%" if share < 0.0005 else ">99.9%" if share >= 0.9995 else f"{share:.1%}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(parts: Sequence[str]) -> str:
    return f"{', '.join(parts[:-1])} and {parts[-1]}" if len(parts) > 1 else "".join(parts)


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]
