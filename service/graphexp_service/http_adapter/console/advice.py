"""Rewords advice for someone who has the console, and no command line.

Errors and reports are written for the command line, and reach the console as plain text: from a
worker, or from a report that an earlier release stored. Templates pass them through the filter
`advice`, which is `for_analysts`.
"""

import re

_ASK = "ask the service's operator"
_CLASS_FIELD = "“Look for the class”"

_REWORDINGS = {
    # The audit's form
    r"Name it with --positive; choose": f"Choose one under {_CLASS_FIELD}:",
    r"give --positive (.+)\.$": rf"start an audit with \1 under {_CLASS_FIELD}.",
    r"Give --positive CLASS": f"Choose one under {_CLASS_FIELD}",
    r"An audit with --positive": "An audit that looks for a class",
    # Labels
    r"build with --random-labels": f"{_ASK} to mark them as random",
    r"say so by building with --random-labels": f"{_ASK} to load those as random labels",
    r"in the console, or with --random-labels or Label\(sampled=True\)": (
        f"under Labelling, or in a table that you {_ASK} to load as random labels"
    ),
    r"give --unlabelled-genuine": f"{_ASK} to count it so",
    r"build the snapshot with labels": f"{_ASK} for a snapshot with labels",
    # Detectors
    r"give --ids-from the held-out\.parquet that `graphexp tune` wrote": (
        f"{_ASK} for an audit of the reviews that the tuning held out"
    ),
    r"build with `--column detector_score=NAME`": f"{_ASK} to load it as the detector's score",
    r"run `graphexp build [^`]* --centred`": f"{_ASK} for a snapshot with centred potentials",
    r"that `graphexp tune` wrote": "that a tuning wrote",
    r"run `graphexp tune`": f"{_ASK} to tune a detector",
    r"run `graphexp tune --groups ([0-9,]+)`": rf"{_ASK} to tune one with the groups \1",
    r"give --decisions": f"{_ASK} to load your moderators' decisions",
    r"Build it again with more": f"{_ASK.capitalize()} to build it again with more",
    # Explanations
    r"explain with --size ([0-9]+) and no other search option": r"it takes a search of size \1",
    r"--method exact --size ([0-9]+)": r"the exact one, at size \1",
    r"use `graphexp explain --at POSITION`": _ASK,
    # The service
    r"Build with --store": f"{_ASK.capitalize()} to serve a store",
    r"Build from a table that has": f"{_ASK.capitalize()} for a snapshot with",
    r"`graphexp audits download \w+` saves that": "its page has that as a download",
    r"Start it with --live": f"{_ASK.capitalize()} to serve one",
}

# What a user wrote is in quotation marks, and stays as it is.
_QUOTED = r"""(?<!\w)(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_OTHER_FLAG = r"(?<![^\s(`])--(?P<setting>[a-z]+(?:-[a-z]+)*)"
_PATTERN = re.compile("|".join([_QUOTED, *_REWORDINGS, _OTHER_FLAG]))
_FOR_THE_OPERATOR = "Only the service's operator can change a setting, so pass this on."


def for_analysts(text: str) -> str:
    """Names a form's field in place of a flag, or says what to ask the operator for."""
    settings = []

    def reworded(found: re.Match[str]) -> str:
        if setting := found["setting"]:
            settings.append(setting)
            return f"setting “{setting}”"
        for pattern, replacement in _REWORDINGS.items():
            if phrase := re.fullmatch(pattern, found[0]):
                return phrase.expand(replacement)
        return found[0]

    text = _PATTERN.sub(reworded, text)
    return f"{text} {_FOR_THE_OPERATOR}" if settings else text
