"""The team's template: what a statement must say, and no record of ours can tell."""

import tomllib
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from string import Template
from typing import NamedTuple

from graphexp.errors import InputError, quoted

TEXTS = {
    "flag_effect": "what a mark does to a review",
    "decision_effect": "what follows for a review that is classed as spam",
    "account_effect": "what follows for an account that is classed as spam",
    "scope": "the countries in which this applies, and for how long",
    "origin": "whether this followed a notice or our own investigation",
    "detector_facts": "what the automated system relied on",
    "decision_facts": "what the decision relied on",
    "decided_by": "whether a person or a program took the decision",
    "removed_by": "whether a person or a program removed the review",
    "ground": "the law or the term that is relied on, and why it applies",
    "redress": "how to appeal to us, out of court, and in court",
}
"""Each key for a text, with what a draft asks for where the template lacks it."""
PLACEHOLDERS = ("review_id", "product_id", "date")

_LISTS = ("detectors", "programs")
_MOST_BYTES = 64 << 10


class AppealTemplate(NamedTuple):
    texts: Mapping[str, Template]
    detectors: tuple[str, ...] | None
    """Those on whose flags the platform acts. None stands for all."""
    programs: tuple[str, ...]
    """The authors of decisions that are no people."""


def read_template(path: str | PathLike[str] | None) -> str:
    """Return the checked text of a template's file. Without a file it is empty."""
    if path is None:
        return ""
    try:
        with Path(path).open("rb") as file:
            content = file.read(_MOST_BYTES + 1)
        _check_size(content)
        text = content.decode("utf-8-sig")
    except OSError as error:
        raise InputError(
            f"Cannot read the template {path}: {error.strerror}. Check the path."
        ) from None
    except UnicodeDecodeError:
        raise InputError(f"The template {path} is not UTF-8. Save it as that.") from None
    parse_template(text)
    return text


def parse_template(text: str) -> AppealTemplate:
    _check_size(text.encode())
    try:
        fields = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f'The template is not TOML: {error}. Write each line as key = "text".'
        ) from None
    for key in fields:
        if key not in (*TEXTS, *_LISTS):
            raise InputError(
                f"The template has the unknown key {quoted(key)}; choose among "
                f"{', '.join([*TEXTS, *_LISTS])}."
            )
    texts = {key: _checked_text(key, fields[key]) for key in TEXTS if key in fields}
    detectors, programs = (_checked_names(key, fields.get(key, [])) for key in _LISTS)
    return AppealTemplate(
        texts={key: each for key, each in texts.items() if each.template.strip()},
        detectors=detectors if "detectors" in fields else None,
        programs=programs,
    )


def _check_size(content: bytes) -> None:
    if len(content) > _MOST_BYTES:
        raise InputError(f"The template is over {_MOST_BYTES >> 10} KiB. Shorten it.")


def _checked_text(key: str, given: object) -> Template:
    if not isinstance(given, str):
        raise InputError(f"The template's {key} is no text. Put it in quotation marks.")
    template = Template(given)
    if not template.is_valid():
        raise InputError(f"The template's {key} has a $ that starts no placeholder. Write $$.")
    for name in template.get_identifiers():
        if name not in PLACEHOLDERS:
            raise InputError(
                f"The template's {key} has the unknown placeholder {quoted('$' + name)}; choose "
                f"among {', '.join('$' + each for each in PLACEHOLDERS)}."
            )
    return template


def _checked_names(key: str, given: object) -> tuple[str, ...]:
    if not isinstance(given, list) or not all(isinstance(each, str) for each in given):
        raise InputError(f'The template\'s {key} is no list of names. Write {key} = ["name"].')
    return tuple(given)
