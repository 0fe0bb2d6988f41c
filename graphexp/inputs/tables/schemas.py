"""The tables that a build takes: the role of each column, and the names it goes by."""

import unicodedata
from dataclasses import dataclass
from typing import NamedTuple

Names = tuple[str, ...]
"""Groups of space-separated names, the surest group first, each name as `simplified` gives it."""


@dataclass(frozen=True)
class Schema:
    """What one kind of table holds."""

    name: str
    roles: dict[str, Names]
    required: tuple[str, ...]
    order: tuple[str, ...] = ()
    """The roles in a table of exactly this width whose columns have no known names."""


class Layout(NamedTuple):
    """A public data set's columns, in order. An empty role marks a column that is never used."""

    roles: tuple[str, ...]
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

_REVIEW = "reviewid"
_REVIEWER = (
    "reviewerid",
    "userid customerid authorid accountid memberid raterid",
    "reviewer user customer author account rater uid",
    "username reviewername authorname profilename",
)
_PRODUCT = (
    "productid",
    "businessid itemid prodid parentasin hotelid restaurantid listingid appid movieid placeid",
    "asin",
    "product business item sku hotel restaurant rated ratee gmapid bookid offeringid",
    "productname businessname itemname hotelname restaurantname",
)
_TIME = (
    "timestamp unixreviewtime datetime",
    "date reviewdate",
    "createdat created postedat publishedat submittedat dateadded",
    "time reviewtime",
)
_PRIOR = ("prior", "spamprior priorspam")
_LABEL = ("label", "isspam isfake isfraud spam fake fraud groundtruth spamlabel truelabel")
_NODE = ("nodeid", "node vertex vertexid", "id")
_SOURCE = "source sourceid src from fromid fromnodeid node1 id1"
_TARGET = "target targetid dst dest destination to toid tonodeid node2 id2"

REVIEWS = Schema(
    "reviews",
    {
        "review": (_REVIEW, "id"),
        "reviewer": _REVIEWER,
        "product": _PRODUCT,
        "rating": ("rating", "stars overall starrating reviewrating overallrating ratings star"),
        "time": _TIME,
        "prior": (*_PRIOR, "reviewprior"),
        "label": _LABEL,
        "flagged": ("flagged", "isflagged"),
    },
    ("reviewer", "product"),
)
REVIEWERS = Schema(
    "reviewers",
    {"reviewer": (*_REVIEWER[:3], "id", _REVIEWER[3]), "prior": _PRIOR, "label": _LABEL},
    ("reviewer",),
    ("reviewer", "prior"),
)
PRODUCTS = Schema(
    "products",
    {"product": (*_PRODUCT[:4], "id", _PRODUCT[4]), "prior": _PRIOR},
    ("product",),
    ("product", "prior"),
)
LABELS = Schema(
    "labels",
    {
        "review": (_REVIEW, "review"),
        "reviewer": _REVIEWER,
        "product": _PRODUCT,
        "id": ("id",),
        "label": (*_LABEL, "class"),
    },
    ("label",),
    ("id", "label"),
)
NODES = Schema(
    "nodes",
    {
        "node": _NODE,
        "observed": ("observed", "observedclass evidence"),
        "label": ("label", "truelabel trueclass groundtruth"),
    },
    ("node",),
    ("node",),
)
EDGES = Schema(
    "edges",
    {"source": (_SOURCE,), "target": (_TARGET,), "type": ("edgetype", "type relation")},
    ("source", "target"),
    ("source", "target"),
)
MESSAGES = Schema(
    "messages",
    {
        "sender": ("sender senderid", _SOURCE),
        "receiver": ("receiver receiverid", _TARGET),
        "sender_kind": ("senderkind sourcekind",),
        "receiver_kind": ("receiverkind targetkind",),
    },
    ("sender", "receiver"),
)
ID_LIST = Schema(
    "ids",
    {"id": ("targetid", "reviewid nodeid reviewids nodeids", "id ids", "review node target")},
    ("id",),
    ("id",),
)
SCHEMAS = {
    schema.name: schema for schema in (REVIEWS, REVIEWERS, PRODUCTS, LABELS, NODES, EDGES, MESSAGES)
}
_FREE_TEXT = "text reviewtext body reviewbody content reviewcontent summary title review comment"


def is_free_text(name: str) -> bool:
    """Whether a review table's column of this name holds prose, which a snapshot leaves out."""
    return simplified(name) in _FREE_TEXT.split()


def simplified(name: str) -> str:
    """A name without case, spaces and punctuation, so that `User ID` meets `user_id`."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", name).casefold()))
