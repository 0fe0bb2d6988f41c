"""The words that tables use for spam and for genuine, and what they mean under the user's flags."""

from collections.abc import Set

import polars as pl

_SPAM_WORDS = (
    "spam",
    "spammer",
    "fake",
    "fraud",
    "fraudulent",
    "fraudster",
    "deceptive",
    "filtered",
)
_GENUINE_WORDS = ("genuine", "real", "truthful", "honest", "ham", "legit", "legitimate", "benign")
_YES_WORDS = ("flagged", "1", "true", "t", "yes", "y")
_NO_WORDS = ("not spam", "non-spam", "0", "false", "f", "no", "n")

USUAL_MEANINGS = {
    **dict.fromkeys(_SPAM_WORDS + _YES_WORDS, True),
    **dict.fromkeys(_GENUINE_WORDS + _NO_WORDS, False),
}
"""Whether each known word means spam, unless the user says otherwise."""

UNDECIDED_WORDS = ("unknown", "unlabelled", "unlabeled", "none", "na", "?", "-")
"""These say that there is no label."""

AMBIGUOUS_WORD = "-1"
"""It means spam in some data sets, and genuine in others."""


def as_words(cells: pl.Series) -> pl.Series:
    """Spell cells as the word lists do, so that `Spam` is `spam` and `+1.0` is `1`."""
    plain = cells.str.normalize("NFKC").str.to_lowercase().str.replace("\u2212", "-", literal=True)
    return plain.str.strip_chars().str.strip_prefix("+").str.replace(r"[.,]0*$", "")


def as_word(value: str | int | None) -> str | None:
    """Do what `as_words` does, for the value of a flag. None stays None."""
    return None if value is None else as_words(pl.Series([str(value)])).item()


def label_meanings(
    words: Set[str], spam_word: str | None, genuine_word: str | None
) -> dict[str, bool]:
    """Whether each word means spam. A word whose meaning is not known is left out.

    Args:
        words: The distinct words of a column of labels.
        spam_word: The word that `--spam-label` gives, if any.
        genuine_word: The word that `--genuine-label` gives, if any.
    """
    if spam_word is None and genuine_word is None:
        return {word: USUAL_MEANINGS[word] for word in words if word in USUAL_MEANINGS}

    # Words such as "fake" keep their meaning. The flags settle only digits, yes and no, and such.
    meanings = {
        word: USUAL_MEANINGS[word] for word in words if word in _SPAM_WORDS + _GENUINE_WORDS
    }
    if spam_word is not None:
        meanings[spam_word] = True
    if genuine_word is not None:
        meanings[genuine_word] = False

    # If only one flag is given and only one word is left, that word means the opposite.
    open_words = words - meanings.keys()
    if len(open_words) == 1 and (spam_word is None or genuine_word is None):
        (other_word,) = open_words
        if _is_opposite(other_word, spam_word or genuine_word, words):
            meanings[other_word] = spam_word is None
    return meanings


def _is_opposite(other_word: str, given_word: str | None, words: Set[str]) -> bool:
    """Whether `other_word` can be the opposite of the flag's word, and not a misspelling of it."""
    return given_word in words or other_word in USUAL_MEANINGS or other_word == AMBIGUOUS_WORD
