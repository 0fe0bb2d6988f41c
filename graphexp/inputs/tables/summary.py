"""The summary of a build, which tells the user everything that was assumed or left out."""

from dataclasses import dataclass, field
from typing import SupportsInt


@dataclass
class Summary:
    """What a build read, and every rule that it applied. Users' text in it is quoted."""

    counts: dict[str, int] = field(default_factory=dict)
    """The size of the network and the number of its labels, such as `{"reviews": 6}`."""
    rules: dict[str, int] = field(default_factory=dict)
    """How often each rule applied, under the names in docs/input.md."""
    features: dict[str, list[str]] = field(default_factory=dict)
    """For each kind of node, the features from which priors were computed."""
    notes: list[str] = field(default_factory=list)
    """Sentences that say how each table was read and which rules applied."""
    warnings: list[str] = field(default_factory=list)
    """Sentences that say why the result is less useful than it looks."""

    def note(self, text: str) -> None:
        """Add a sentence to the notes, unless it is there already."""
        if text not in self.notes:
            self.notes.append(text)

    def add(self, other: "Summary") -> None:
        """Take over the rules, notes and warnings of another summary."""
        for name, times in other.rules.items():
            self.rules[name] = self.rules.get(name, 0) + times
        self.notes += other.notes
        self.warnings += other.warnings

    def count_rule(self, name: str, count: SupportsInt, text: str) -> None:
        """Record that a rule applied. Nothing is recorded if the count is 0.

        Args:
            name: The rule's name in docs/input.md.
            count: How often it applied.
            text: The note to add. Its first `{}` is replaced by the count.
        """
        times = int(count)
        if times:
            self.rules[name] = self.rules.get(name, 0) + times
            self.notes.append(text.replace("{}", f"{times:,}", 1))
