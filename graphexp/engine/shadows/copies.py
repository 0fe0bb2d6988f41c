"""What an audit's copy of the graph notes of the shadows, beside their table of scores."""

from collections.abc import Collection, Iterable
from typing import Any

from graphexp.common.detectors import GRAPH, OWN
from graphexp.engine.detector.detector import Detector
from graphexp.engine.shadows.history import Stage
from graphexp.engine.shadows.index import Shadow
from graphexp.engine.snapshot import Snapshot
from graphexp.errors import InputError, quoted

NOTE = "shadows"
"""The key in the copy's notes. They are a stored format."""


class ShadowError(InputError):
    """A shadow that an audit names cannot be run."""


def other_detectors(named: Iterable[str | None]) -> list[str]:
    """Return those of an audit's detectors that may be shadows."""
    return sorted({name for name in named if name} - {GRAPH, OWN})


def note_of(shadows: Iterable[Shadow], wanted: Collection[str]) -> dict[str, Any]:
    """An audit's copy has the scores of the shadows that it names, and the names of the others."""
    return {
        shadow.name: {"id": shadow.id, "detector": shadow.content} if shadow.name in wanted else {}
        for shadow in shadows
    }


def fits(notes: dict[str, Any], wanted: Iterable[Shadow]) -> bool:
    """Whether a copy has just these shadows, and not one that has had the same name."""
    noted = {each["id"] for each in notes.get(NOTE, {}).values() if each}
    return noted == {shadow.id for shadow in wanted}


def shadow_names(copy: Snapshot) -> list[str]:
    return list(copy.notes.get(NOTE, {}))


def shadow_detector(copy: Snapshot, name: str) -> Detector | None:
    """Return the detector of a shadow whose scores the copy has, with its first thresholds."""
    noted = copy.notes.get(NOTE, {}).get(name)
    return Stage(0, noted["detector"], {}).detector if noted else None


def name_clash(name: str) -> str:
    """A service refuses such scores, but some may come just as the shadow is added."""
    return (
        f"{quoted(name)} is the name of a shadow, and now also of a detector that sends scores. "
        "Drop the shadow, and add it under another name."
    )
