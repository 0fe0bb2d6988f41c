"""The finding about campaigns. The pages know it by its first two words, and give it links."""

from graphexp.common.formatting import counted, format_percent
from graphexp.engine.audit.report.findings.phrases import Phrases


def about_campaigns(words: Phrases) -> str:
    report, shares = words.report, words.report.campaigns
    if not report.HasField("campaigns"):
        return ""
    noun = "flagged review" if report.options.flagged_only else "audited review"
    extent = f"{shares.reviews.count:,} of the {counted(shares.reviews.total, noun)}"
    if shares.HasField("unflagged"):
        extent += f", and {words.detector} leaves {shares.unflagged.count:,} of those unflagged"
    if shares.missed_spam.HasField("rate"):
        missed = words.labelled_share(shares.missed_spam, "missed spam review")
        extent = f"{missed}. In {counted(shares.campaigns, 'campaign')} lie {extent}"
    return f"Campaigns hold {extent}. {_about_spam(words)}".rstrip()


def _about_spam(words: Phrases) -> str:
    shares = words.report.campaigns
    inside, outside = shares.spam_among_unflagged, shares.spam_among_other_unflagged
    if not shares.unflagged.count:
        return ""
    if not inside.HasField("rate"):
        has_labels = words.report.HasField("confusion")
        return "The labels cannot tell how much spam is missed there." if has_labels else ""
    noun = "unflagged review" if words.are_estimates else "labelled unflagged review"
    rest = f", against {format_percent(outside.rate)} elsewhere" if outside.HasField("rate") else ""
    return f"There, spam makes up {words.labelled_share(inside, noun)}{rest}."
