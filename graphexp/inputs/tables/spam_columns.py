"""Reads a column's cells as spam or genuine: labels, decisions, or a detector's verdicts."""

import polars as pl

from graphexp.errors import quoted
from graphexp.inputs.tables import label_words, values
from graphexp.inputs.tables.summary import Summary
from graphexp.inputs.tables.table import Column

_WITHDRAWAL_WORDS = ("withdrawn", "withdraw", "withdrawal")


def labels(column: Column) -> pl.Series:
    """Read whether each row is labelled spam, with null where it has no label."""
    cells, word_by_cell = _cells_and_their_words(column)
    spam_word, genuine_word = _given_words(column)
    meanings = label_words.label_meanings(set(word_by_cell.values()), spam_word, genuine_word)

    if spam_word is not None and genuine_word is not None:
        # The user has named both labels, so any other value means that the row has no label.
        others = [cell for cell, word in word_by_cell.items() if word not in meanings]
        column.origin.summary.count_rule(
            "other_labels",
            cells.is_in(others).sum(),
            f"{column.origin.kind}: labels that are neither the spam label nor the genuine label, "
            "taken as unknown: {}.",
        )
        cells = values.with_nulls_for(cells, others)
        word_by_cell = {cell: word for cell, word in word_by_cell.items() if word in meanings}
    elif spam_word is None and genuine_word is None:
        ambiguous = [
            cell for cell, word in word_by_cell.items() if word == label_words.AMBIGUOUS_WORD
        ]
        column.refuse_where(
            cells.is_in(ambiguous),
            "is spam in some data sets and genuine in others. Say which value is spam: "
            "--spam-label=-1 or --spam-label=1.",
            is_ambiguous=True,
        )

    problem = (
        "is not a known label. Write spam or genuine, or name your own values with --spam-label "
        "and --genuine-label."
    )
    is_spam = _apply_meanings(column, cells, word_by_cell, meanings, problem)
    _note_meanings(column, set(word_by_cell.values()), meanings)
    return is_spam


def decisions(column: Column) -> pl.Series:
    """Read whether each row decides for spam, with null where it withdraws a decision.

    An empty cell is refused: a case that is still open must not lift a ban.
    """
    cells, word_by_cell = _cells_and_their_words(column)
    column.refuse_where(
        cells.is_null(),
        "decides nothing. Write spam or genuine, or withdrawn to take back the target's decision.",
    )
    withdrawals = [cell for cell, word in word_by_cell.items() if word in _WITHDRAWAL_WORDS]
    cells = values.with_nulls_for(cells, withdrawals)
    word_by_cell = {cell: word for cell, word in word_by_cell.items() if cell not in withdrawals}
    words, given_words = set(word_by_cell.values()), _given_words(column)
    meanings = label_words.label_meanings(words, *given_words)
    if words.isdisjoint(given_words):  # They may be meant for the labels alone.
        usual = label_words.label_meanings(words, None, None)
        reversed_words = {word for word in meanings if usual.get(word) is (not meanings[word])}
        column.refuse_where(
            cells.is_in([cell for cell, word in word_by_cell.items() if word in reversed_words]),
            "has the opposite of its usual meaning in this build's labels, so it could mean "
            "either here. Write spam or genuine.",
            is_ambiguous=True,
        )
        meanings = meanings | usual
    problem = (
        "is not a known decision. Write spam, genuine or withdrawn, or name your own values with "
        "--spam-label and --genuine-label."
    )
    is_spam = _apply_meanings(column, cells, word_by_cell, meanings, problem)
    _note_meanings(column, words, meanings)
    return is_spam


def verdicts(column: Column) -> pl.Series:
    """Read whether the user's detector flagged each row, with null where the cell does not say."""
    cells, word_by_cell = _cells_and_their_words(column)
    problem = (
        "does not say whether the review is flagged. Write true or false, or ignore the column "
        "with --column flagged= (nothing after the equals sign)."
    )
    return _apply_meanings(column, cells, word_by_cell, label_words.USUAL_MEANINGS, problem)


def with_blanks_passed(flags: pl.Series, subject: str, summary: Summary) -> pl.Series:
    """A column that only ever says true is a list of flags, so its empty cells mean false."""
    if not flags.count() or not flags.all():
        return flags
    text = f"Empty cells of flagged, taken as not flagged: {{}}. {subject} never says false."
    summary.count_rule("missing_flags", flags.null_count(), text)
    return flags.fill_null(False)


def _given_words(column: Column) -> tuple[str | None, str | None]:
    """The words that the options give for spam and for genuine."""
    options = column.origin.options
    spam_label = options.given_or_from_layout("spam_label")
    return label_words.as_word(spam_label), label_words.as_word(options.genuine_label)


def _cells_and_their_words(column: Column) -> tuple[pl.Series, dict[str, str]]:
    """The cells, with null where they are missing or undecided, and each distinct cell's word."""
    cells = values.missing_as_null(values.as_text(column))
    distinct = cells.unique().drop_nulls()
    word_by_cell = {}
    undecided = []
    for cell, word in zip(distinct, label_words.as_words(distinct), strict=True):
        if word in label_words.UNDECIDED_WORDS:
            undecided.append(cell)
        else:
            word_by_cell[cell] = word
    return values.with_nulls_for(cells, undecided), word_by_cell


def _apply_meanings(
    column: Column,
    cells: pl.Series,
    word_by_cell: dict[str, str],
    meanings: dict[str, bool],
    problem: str,
) -> pl.Series:
    """Whether each cell's word means spam. A word not in `meanings` is refused with `problem`."""
    unknown = [cell for cell, word in word_by_cell.items() if word not in meanings]
    column.refuse_where(cells.is_in(unknown), problem)
    return cells.is_in([cell for cell, word in word_by_cell.items() if meanings[word]])


def _note_meanings(column: Column, words: set[str], meanings: dict[str, bool]) -> None:
    """Say in the summary how each word other than "spam" and "genuine" was understood."""
    readings = []
    for word in sorted(words - {"spam", "genuine"}):
        meaning = "spam" if meanings[word] else "genuine"
        readings.append(f"{quoted(word)} as {meaning}")
    if readings:
        column.note(f"read {', '.join(readings)}.")
