"""How numbers and users' text are written, in the terminal and on the pages alike.

The pages' formatting.js follows the same rules for the numbers that a page computes itself.
"""

import math
from collections.abc import Callable, Sequence

UNDEFINED = "n/a"
CERTAIN_LOG = 1e29
"""A logarithm beyond this stands for certainty: it is the API's 1e30, give or take finite terms."""
NEGLIGIBLE_LOG_ODDS = 0.005
"""Log-odds closer to zero than this are written as 0.00."""

_LONGEST_WHOLE_NAME = 64  # A SHA-256 in hex stays whole.
_KEPT_AT_EACH_END = 20
_LEAST_DIGITS, _MOST_DIGITS = 3, 12
_LEAST_PLAIN_NUMBER = 1e-4  # Smaller numbers are written with an exponent.
_LEAST_SAFE_LOG = -600  # The exponential of a much smaller logarithm would underflow.


def printable(text: str) -> str:
    """Spells out control characters, bidirectional overrides and other invisible marks."""
    if text.isprintable():
        return text
    return "".join(
        character if character.isprintable() else character.encode("unicode_escape").decode()
        for character in text
    )


def shorten(text: str) -> str:
    """Makes a name printable and fit for a sentence. Both ends stay, as ids often start alike."""
    if len(text) > _LONGEST_WHOLE_NAME:
        text = f"{text[:_KEPT_AT_EACH_END]}…{text[-_KEPT_AT_EACH_END:]}"
    return printable(text)


def format_number(value: float, digits: int = 3) -> str:
    """Writes a number to `digits` significant digits, but never rounds its whole part."""
    if value == 0:
        return "0"
    if abs(value) >= CERTAIN_LOG:
        return "∞"
    if abs(value) < _LEAST_PLAIN_NUMBER:
        mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
        return f"{mantissa}e{int(exponent)}"
    if abs(value) >= 10 ** (digits - 1) - 0.5:
        return f"{value:,.0f}"
    return f"{value:#.{digits}g}"


def format_probability(value: float, *, certain: bool = False, digits: int = 3) -> str:
    """Writes a probability, and never rounds it to 0 or 1.

    A hub's belief can underflow to 0 or 1 without being certain. So those two are written as such
    only if the caller knows that the value is `certain`, as a prior is.
    """
    if certain and value in (0, 1):
        return f"{value:.0f}"
    if value == 0:
        return "<1e-300"
    if value > 0.99999:
        return ">0.99999"
    if value > 0.999:
        return f"{value:.{max(digits, 5)}f}"
    return format_number(value, digits)


def format_threshold(threshold: float) -> str:
    """Writes a threshold with all its digits, so that typing it back flags the same reviews.

    Many beliefs can tie at a threshold, and others lie just below it, so no rounding is safe.
    """
    return repr(float(threshold)).removesuffix(".0")


def format_top_share(share: float) -> str:
    """Writes the share that a user asked to flag, as in "top 0.25%"."""
    return f"top {100 * share:.12g}%"


def format_log_probability(log: float, digits: int = 3) -> str:
    """Writes a probability from its logarithm, which is right even where the former underflows."""
    if log <= -CERTAIN_LOG:
        return "0"
    if log > _LEAST_SAFE_LOG:
        return format_probability(math.exp(log), digits=digits)
    exponent, fraction = divmod(log / math.log(10), 1)
    # The mantissa can round up to 10, which carries into the exponent.
    mantissa, carry = f"{10**fraction:.{digits - 1}e}".split("e")
    return f"{mantissa}e{int(exponent) + int(carry)}"


def format_belief(log_belief: float, log_rival: float, digits: int = 3) -> str:
    """Writes a belief from its logarithm. It is 1 only if its likeliest rival is ruled out."""
    return "1" if log_rival <= -CERTAIN_LOG else format_log_probability(log_belief, digits)


def told_apart(first: Callable[[int], str], second: Callable[[int], str]) -> tuple[str, str]:
    """Writes two numbers with the fewest digits that show a difference, if there is one."""
    for digits in range(_LEAST_DIGITS, _MOST_DIGITS + 1):
        texts = first(digits), second(digits)
        if texts[0] != texts[1]:
            return texts
    return first(_LEAST_DIGITS), second(_LEAST_DIGITS)


def format_log_odds(log_odds: float | None) -> str:
    """Writes log-odds with their sign."""
    if log_odds is None:
        return UNDEFINED
    if abs(log_odds) >= CERTAIN_LOG:
        return "+∞" if log_odds > 0 else "-∞"
    if abs(log_odds) < NEGLIGIBLE_LOG_ODDS:
        return "0.00"
    decimals = 2 if abs(log_odds) < 100 else 0
    return f"{log_odds:+,.{decimals}f}"


def format_percent(share: float | None) -> str:
    """Writes a share as a percentage. Only none and all are written as 0% and 100%."""
    if share is None:
        return UNDEFINED
    if share in (0, 1):
        return f"{share:.0%}"
    if share < 0.0005:
        return "<0.1%"
    if share >= 0.9995:
        return ">99.9%"
    return f"{share:.1%}"


def counted(count: int, noun: str) -> str:
    """Writes a count with its noun, as in "1 review" and "1,200 reviews"."""
    plural = f"{noun}es" if noun.endswith("s") else f"{noun}s"
    return f"{count:,} {noun if count == 1 else plural}"


def join_with_and(parts: Sequence[str]) -> str:
    """Writes a list as in "a, b and c"."""
    if len(parts) < 2:
        return "".join(parts)
    return f"{', '.join(parts[:-1])} and {parts[-1]}"


def capitalise(text: str) -> str:
    """Makes the first letter a capital. Unlike `str.capitalize`, it leaves the rest alone."""
    return text[:1].upper() + text[1:]


def account_group(least: int, most: int) -> str:
    """Names the accounts with this many reviews. A `most` of 0 stands for no limit."""
    if not most:
        return f"accounts with {least} or more reviews"
    reviews = counted(most, "review")
    return f"accounts with {reviews}" if least == most else f"accounts with {least} to {reviews}"


def account_groups(starts: Sequence[int]) -> list[str]:
    """Names the groups of accounts that begin at these numbers of reviews."""
    ends = [next_start - 1 for next_start in starts[1:]] + [0]
    return list(map(account_group, starts, ends))
