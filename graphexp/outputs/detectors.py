"""The words for a list of detectors, and for one taking over from another."""

from graphexp.common.formatting import counted, printable
from graphexp.v1 import audit_pb2 as pb


def state_text(entry: pb.ListedDetector, position: int | None) -> str:
    """Say where a detector stands. `position` is the list's, if a service has made that."""
    if entry.role == "serving":
        return 'audits call it "graph"'
    if entry.role == "scored":
        return f"has scored {counted(entry.scored, 'review')}"
    if position is None:
        reached = f"saved up to {entry.position}, and audits take in the rest"
    elif position > entry.position:
        reached = f"{counted(position - entry.position, 'event')} behind"
    else:
        reached = f"up to date at {entry.position}"
    promoted = "; being promoted" if entry.is_being_promoted else ""
    return f"since position {entry.since}; {reached}{promoted}"


def training_text(name: str, trained_on: pb.Share, *, has_since: bool) -> str:
    """A detector's file does not say when it was tuned."""
    if has_since:
        return f'If "{printable(name)}" was tuned after the date of --since, its labels flatter it.'
    return (
        f'WARNING: "{printable(name)}" may have learned from up to {trained_on.count:,} of the '
        f"{trained_on.total:,} labels, which would flatter it. It has seen no review that was "
        "written after its tuning: give that date as --since."
    )


def unscored_text(name: str, count: int) -> str:
    return f'This leaves out {counted(count, "review")} without a verdict of "{printable(name)}".'


def changes_text(switch: pb.DetectorSwitch, *, is_preview: bool = False) -> str:
    total = switch.flagged + switch.cleared
    changed = "would change" if is_preview else "changed"
    if not total:
        return f"No verdict {changed}."
    return (
        f"{counted(total, 'verdict')} {changed}: {switch.flagged:,} to flagged, and "
        f"{switch.cleared:,} to not flagged."
    )


def switch_sentences(switch: pb.DetectorSwitch) -> list[str]:
    new, former = f'"{printable(switch.detector)}"', f'"{printable(switch.former)}"'
    if switch.is_pending:
        first = f"{new} takes over when a service next starts, after position {switch.position}."
    elif switch.position:
        first = f"{new} serves from position {switch.position}."
    else:
        first = f"{new} is the store's detector now."
    sentences = [first, changes_text(switch)]
    if switch.former_is_shadow:
        sentences.append(f"{former} goes on as a shadow.")
    return sentences
