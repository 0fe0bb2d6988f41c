"""How a refusal and its remedies are written down."""

import shlex
from pathlib import Path
from typing import NamedTuple

from tests.support.exports import write


class Remedy(NamedTuple):
    words: str
    """What the error says to do."""
    flags: str
    """They are added to those of the refused command, or with a leading = replace them."""
    files: dict
    """They replace the refused command's. None leaves one out."""


class Refusal(NamedTuple):
    files: dict
    """By the flag that takes each. A key that starts with _ is only written."""
    flags: str
    remedies: tuple
    rows: int
    """The number of reviews or edges that each remedy must lead to."""

    def command(self, folder, remedy=None):
        """Write the files into the folder, and return the words of the command line."""
        files, flags = self.files, self.flags
        if remedy:
            files = files | remedy.files
            flags = remedy.flags[1:] if remedy.flags[:1] == "=" else f"{flags} {remedy.flags}"
        words = shlex.split(flags)
        for name, content in files.items():
            if content is not None:
                write(Path(folder, name.lstrip("_")), content() if callable(content) else content)
                words += [] if name.startswith("_") else [f"--{name}", name]
        return words


def refusal(*remedies, flags="", rows=1, **files):
    return Refusal(files, flags, remedies, rows)


def change(words, flags="", **files):
    return Remedy(words, flags, files)


def give(flags, words=None):
    """The remedy is to add flags, and the error spells out these `words` of them."""
    return Remedy(words or flags, flags, {})
