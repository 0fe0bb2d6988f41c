"""The tables that a build takes, and the column names that it knows.

A *role* is what a column is for, such as `reviewer` or `rating`. Files name the same role in many
ways, so each role lists the names that it goes by.
"""

import unicodedata
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple

NameGroups = tuple[str, ...]
"""The column names of a role, spelled as `simplified` gives them.

Each string is a group of names between spaces. A name of an earlier group wins over one of a later
group, and two columns that match the same group are ambiguous.
"""


@dataclass(frozen=True)
class Schema:
    """What one kind of table holds."""

    name: str
    roles: dict[str, NameGroups]
    required: tuple[str, ...]
    """The roles that must have a column."""
    default_order: tuple[str, ...] = ()
    """The roles from left to right, if a table has this many columns and no known column name."""
    links: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """For each further kind of link, the columns to look for, best first, as `--column` would."""

    @property
    def holds_reviews(self) -> bool:
        """Whether each row is a review, so that layouts apply and free text is left out."""
        return self.name == "reviews"

    @property
    def is_main_table(self) -> bool:
        """Whether this table defines the network. The others only add to it."""
        return self.name in ("reviews", "edges")


class Layout(NamedTuple):
    """The format of a public data set that has no header.

    The fields after `roles` are defaults for the `ReadOptions` of the same names.
    """

    roles: tuple[str, ...]
    """The role of each column, from left to right. An empty role marks a column to ignore."""
    date_order: str | None = None
    spam_label: str | None = None
    labels_by: str | None = None


LAYOUTS = {
    "yelp-metadata": Layout(("reviewer", "product", "rating", "label", "time"), spam_label="-1"),
    # The three vote counts were taken after Yelp had hidden the fakes, so they leak the label.
    "yelpchi": Layout(
        ("time", "review", "reviewer", "product", "label", "", "", "", "rating"), date_order="mdy"
    ),
    "amazon-2014": Layout(("reviewer", "product", "rating", "time")),
    "amazon-2018": Layout(("product", "reviewer", "rating", "time")),
    "bitcoin": Layout(
        ("reviewer", "product", "rating", "time"), spam_label="-1", labels_by="reviewer"
    ),
}

_REVIEW_ID = "reviewid"
_REVIEWER_IDS = (
    "reviewerid",
    "userid customerid authorid accountid memberid raterid",
    "reviewer user customer author account rater uid",
)
# Display names need not be unique, so they come after every kind of id.
_REVIEWER_DISPLAY_NAMES = "username reviewername authorname profilename"
_REVIEWER = (*_REVIEWER_IDS, _REVIEWER_DISPLAY_NAMES)
_PRODUCT_IDS = (
    "productid",
    "businessid itemid prodid parentasin hotelid restaurantid listingid appid movieid placeid",
    "asin",
    "product business item sku hotel restaurant rated ratee gmapid bookid offeringid",
)
_PRODUCT_DISPLAY_NAMES = "productname businessname itemname hotelname restaurantname"
_PRODUCT = (*_PRODUCT_IDS, _PRODUCT_DISPLAY_NAMES)
_TIME = (
    "timestamp unixreviewtime datetime",
    "date reviewdate",
    "createdat created postedat publishedat submittedat dateadded",
    "time reviewtime",
)
_PRIOR = ("prior", "spamprior priorspam")
_LABEL = ("label", "isspam isfake isfraud spam fake fraud groundtruth spamlabel truelabel")
_LABEL_WEIGHT = ("labelweight",)
_NODE = ("nodeid", "node vertex vertexid", "id")
_SOURCE = "source sourceid src from fromid fromnodeid node1 id1"
_TARGET = "target targetid dst dest destination to toid tonodeid node2 id2"

REVIEWS = Schema(
    name="reviews",
    roles={
        "review": (_REVIEW_ID, "id"),
        "reviewer": _REVIEWER,
        "product": _PRODUCT,
        "rating": ("rating", "stars overall starrating reviewrating overallrating ratings star"),
        "time": _TIME,
        "prior": (*_PRIOR, "reviewprior"),
        "label": _LABEL,
        "label_weight": _LABEL_WEIGHT,
        "flagged": ("flagged", "isflagged"),
        "detector_score": ("detectorscore",),
    },
    required=("reviewer", "product"),
)
REVIEWERS = Schema(
    name="reviewers",
    roles={
        "reviewer": (*_REVIEWER_IDS, "id", _REVIEWER_DISPLAY_NAMES),
        "prior": _PRIOR,
        "label": _LABEL,
        "label_weight": _LABEL_WEIGHT,
    },
    required=("reviewer",),
    default_order=("reviewer", "prior"),
)
PRODUCTS = Schema(
    name="products",
    roles={"product": (*_PRODUCT_IDS, "id", _PRODUCT_DISPLAY_NAMES), "prior": _PRIOR},
    required=("product",),
    default_order=("product", "prior"),
)
LABELS = Schema(
    name="labels",
    roles={
        "review": (_REVIEW_ID, "review"),
        "reviewer": _REVIEWER,
        "product": _PRODUCT,
        "id": ("id",),
        "label": (*_LABEL, "class"),
        # In any other table, a plain "weight" could as well be that of the product.
        "label_weight": (*_LABEL_WEIGHT, "weight"),
    },
    required=("label",),
    default_order=("id", "label"),
)
DECISIONS = Schema(
    name="decisions",
    roles={
        "review": (_REVIEW_ID, "review"),
        # In a table of decisions, a plain "author" is more likely the one who decided.
        "reviewer": (*_REVIEWER_IDS[:2], "reviewer user customer account rater uid"),
        "product": _PRODUCT_IDS,
        "target": ("targetid", "target"),
        "kind": ("kind", "targetkind targettype"),
        "spam": ("spam", "isspam isfake isfraud fake fraud", "decision verdict", "label"),
        "time": ("decidedat decidedon decisiondate", "time timestamp datetime", "date createdat"),
        "reason": ("reason",),
        "by": ("by", "decidedby", "moderator moderatorid", "author"),
        "expires": ("expires", "expiresat expireson expiry expirydate validuntil until"),
    },
    required=("spam",),
)
SCORES = Schema(
    name="scores",
    roles={
        "review": (_REVIEW_ID, "review", "id"),
        "detector": ("detector detectorname detectorid", "model modelname modelid", "modelversion"),
        "score": (
            "score detectorscore",
            "spamscore fraudscore riskscore modelscore",
            "probability spamprobability prob proba risk",
        ),
        "flagged": ("flagged", "isflagged flag", "verdict"),
    },
    required=("review",),
)
NODES = Schema(
    name="nodes",
    roles={
        "node": _NODE,
        "observed": ("observed", "observedclass evidence"),
        "label": ("label", "truelabel trueclass groundtruth"),
        "label_weight": _LABEL_WEIGHT,
    },
    required=("node",),
    default_order=("node",),
)
EDGES = Schema(
    name="edges",
    roles={"source": (_SOURCE,), "target": (_TARGET,), "type": ("edgetype", "type relation")},
    required=("source", "target"),
    default_order=("source", "target"),
)
MESSAGES = Schema(
    name="messages",
    roles={
        "sender": ("sender senderid", _SOURCE),
        "receiver": ("receiver receiverid", _TARGET),
        "sender_kind": ("senderkind sourcekind",),
        "receiver_kind": ("receiverkind targetkind",),
    },
    required=("sender", "receiver"),
)
ID_LIST = Schema(
    name="ids",
    roles={"id": ("targetid", "reviewid nodeid reviewids nodeids", "id ids", "review node target")},
    required=("id",),
    default_order=("id",),
)
SCHEMAS = {
    schema.name: schema
    for schema in (REVIEWS, REVIEWERS, PRODUCTS, LABELS, DECISIONS, SCORES, NODES, EDGES, MESSAGES)
}
"""The tables of a build, by the names that `--column TABLE.ROLE=NAME` uses."""

REMOVALS = Schema(
    name="removals",
    roles={"review": ("reviewid reviewids", "targetid", "id ids", "review")},
    required=("review",),
    default_order=("review",),
)
REINSTATEMENTS = replace(REMOVALS, name="reinstatements")
EVENT_SCHEMAS = {
    schema.name: schema
    for schema in (
        REVIEWS,
        REVIEWERS,
        PRODUCTS,
        LABELS,
        DECISIONS,
        SCORES,
        REMOVALS,
        REINSTATEMENTS,
    )
}
"""The same for the tables of `graphexp ingest`."""

_FREE_TEXT = "text reviewtext body reviewbody content reviewcontent summary title review comment"


def is_free_text(name: str) -> bool:
    """Whether a review table's column of this name holds prose, which a snapshot leaves out."""
    return simplified(name) in _FREE_TEXT.split()


def link_role(kind: str) -> str:
    """The role of the column that holds a further kind of link."""
    return f"{kind} link"


@lru_cache(maxsize=4096)  # Each part of a table has the same names.
def simplified(name: str) -> str:
    """A name without case, spaces and punctuation, so that `User ID` matches `user_id`."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", name).casefold()))
