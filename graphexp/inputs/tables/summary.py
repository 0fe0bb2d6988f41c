"""The account that a build gives of itself, so that nothing is assumed or left out in silence."""

from dataclasses import dataclass, field
from typing import SupportsInt


@dataclass
class Summary:
    """What a build read, and every rule that it applied. Users' text in it is quoted."""

    counts: dict[str, int] = field(default_factory=dict)
    """The size of the network, and its labels."""
    rules: dict[str, int] = field(default_factory=dict)
    """How often each rule applied, by the names in docs/input.md."""
    features: dict[str, list[str]] = field(default_factory=dict)
    """Per kind, the features behind computed priors."""
    notes: list[str] = field(default_factory=list)
    """The rules applied and the way each table was read, in sentences."""
    warnings: list[str] = field(default_factory=list)
    """What makes the result less useful than it looks."""

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def rule(self, name: str, count: SupportsInt, text: str) -> None:
        """Record that a rule applied `count` times; `text` has a `{}` for the count."""
        if int(count):
            self.rules[name] = self.rules.get(name, 0) + int(count)
            self.notes.append(text.replace("{}", f"{int(count):,}", 1))
