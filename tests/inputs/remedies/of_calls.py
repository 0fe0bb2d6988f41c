"""Refusals that need more than one `graphexp build`: a base, `ingest`, or Python's objects.

Each is a call that fails, and for the words of each remedy a call that follows it. They run in an
empty folder.
"""

import json
import uuid
from pathlib import Path
from unittest.mock import patch

import networkx as nx

from graphexp import build_graph, build_reviews
from graphexp.common.detectors import MAX_SCORED_DETECTORS
from graphexp.engine.detector.detector import SPEAGLE, Detector, epsilon_potential
from graphexp.engine.graph.digests import id_digest
from graphexp.engine.live.ledger import Ledger
from graphexp.engine.snapshot.erased import Erased, add_erased
from graphexp.inputs.building.review_network import review_network
from graphexp.inputs.events.files import read_event_files
from graphexp.inputs.tables import frames, read_ids
from graphexp.inputs.tables.summary import Summary
from tests.inputs.remedies.of_files import PARQUET
from tests.support.detectors import detector
from tests.support.exports import frame, parquet, write
from tests.support.networks import read_review_network

ONE = {"id": ["r"], "user": ["u"], "item": ["p"], "prior": [0.5]}
OTHER = {"id": ["s"], "user": ["v"], "item": ["p"], "prior": [0.5]}
RISKY = {"id": ["s"], "user": ["v"], "item": ["p"], "risk": [0.5]}
NO_PRODUCT = {"id": ["s"], "user": ["v"], "prior": [0.5]}
LINKED, DEVICE = ONE | {"fp": ["d"]}, {"device": "fp"}
FOR_DEVICES = detector() | {"potentials": detector()["potentials"] | {"device": [[1, 1], [1, 1]]}}
NO_DETECTOR = {"columns": {"scores.detector": ""}, "scores_of": "v7"}
MESSAGES = (["r", "u", "r", "p"], ["u", "r", "p", "r"], [0.5] * 4)


def file(content):
    return write(Path(uuid.uuid4().hex), content)


def reviews(table, **options):
    return build_reviews(table, out=uuid.uuid4().hex, **options).kinds["review"]


def on_base(table, *, messages_of_base=None, **options):
    base = build_reviews(ONE, out=uuid.uuid4().hex, messages=messages_of_base)
    return reviews(table, base=base, **options)


def after_erasure(table):
    add_erased(Path("store"), Erased(accounts={id_digest("u")}))
    return build_reviews(table, out="store", store=True).kinds["review"]


def on_linked_base(key_of_base, key):
    base = build_reviews(LINKED, out=uuid.uuid4().hex, links=DEVICE, link_key=key_of_base)
    return reviews(LINKED, base=base, link_key=key)


def into_live_store(table, *, as_base=False, **options):
    store = uuid.uuid4().hex
    Ledger(store).begin(build_reviews(ONE, out=store, store=True))
    return build_reviews(table, out=store, base=store if as_base else None, **options)


def with_detector(content=None, table=ONE, **options):
    content = detector() if content is None else content
    text = content if isinstance(content, str) else json.dumps(content)
    return reviews(table, detector=file(text), **options)


def with_links(table, *further):
    potentials = SPEAGLE.potentials | dict.fromkeys(further, epsilon_potential(0.3))
    tables = read_review_network(table)[0].tables
    return review_network(tables, Detector(potentials=potentials), None, Summary())


def on_base_with_detector(**options):
    base = build_reviews(ONE, out=uuid.uuid4().hex, detector=detector())
    return reviews(None, base=base, **options)


def events(**keywords):
    for name in {"reviews", "labels", "removals", "reinstatements"} & keywords.keys():
        keywords[name] = file(keywords[name])
    return read_event_files(**keywords).event_count()


def with_scores(columns_given, **options):
    return reviews(ONE, scores={"id": ["r"], **columns_given}, **options)


def of_detectors(count, first=0):
    names = [f"d{number}" for number in range(first, first + count)]
    return {"id": ["r"] * count, "detector": names, "score": [1] * count}


def on_scored_base(**options):
    base = build_reviews(ONE, out=uuid.uuid4().hex, scores=of_detectors(MAX_SCORED_DETECTORS))
    return reviews(None, base=base, **options)


def within_16_bytes(content):
    with patch.object(frames, "MAX_UNPACKED_BYTES", 16):
        return reviews(file(content))


CALLS = {
    "no reviews": (lambda: reviews(None), {"give a review table": lambda: reviews(ONE)}),
    "no table": (lambda: reviews(3), {"a list of paths": lambda: reviews([file(PARQUET)])}),
    "large Parquet": (
        lambda: within_16_bytes(parquet(frame()[:1])),
        {"only the columns that you need": lambda: within_16_bytes(PARQUET)},
    ),
    "scores without a score": (
        lambda: with_scores({"x": [1]}, scores_of="v7"),
        {
            f"--column scores.{role}=NAME": lambda role=role: with_scores(
                {"x": [1]}, scores_of="v7", columns={f"scores.{role}": "x"}
            )
            for role in ("score", "flagged")
        },
    ),
    "scores of nobody": (
        lambda: with_scores({"score": [1], "x": ["v7"]}),
        {
            "--scores-of NAME": lambda: with_scores({"score": [1]}, scores_of="v7"),
            "--column scores.detector=NAME": lambda: with_scores(
                {"score": [1], "x": ["v7"]}, columns={"scores.detector": "x"}
            ),
        },
    ),
    "scores named twice": (
        lambda: with_scores(of_detectors(1), scores_of="v7"),
        {
            "Leave out --scores-of": lambda: with_scores(of_detectors(1)),
            "--column scores.detector=": lambda: with_scores(of_detectors(1), **NO_DETECTOR),
        },
    ),
    "a score of nobody": (
        lambda: with_scores({"score": [1], "detector": [""]}),
        {"Fill it in": lambda: with_scores(of_detectors(1))},
    ),
    "scores of the graph": (
        lambda: with_scores({"score": [1], "detector": ["graph"]}),
        {"another name": lambda: with_scores(of_detectors(1))},
    ),
    "a detector without scores": (
        lambda: reviews(ONE, scores_of="v7"),
        {"give --scores too": lambda: with_scores({"score": [1]}, scores_of="v7")},
    ),
    "a table of too many detectors": (
        lambda: with_scores(of_detectors(MAX_SCORED_DETECTORS + 1)),
        {
            "--column scores.detector= --scores-of NAME": lambda: with_scores(
                of_detectors(MAX_SCORED_DETECTORS + 1), **NO_DETECTOR
            )
        },
    ),
    "one detector too many": (
        lambda: on_scored_base(scores=of_detectors(1, first=99)),
        {
            "--drop-scores NAME": lambda: on_scored_base(
                scores=of_detectors(1, first=99), drop_scores=["d0"]
            )
        },
    ),
    "unknown detector to drop": (
        lambda: reviews(ONE, drop_scores=["v7"]),
        {"Correct --drop-scores, or leave it out": lambda: reviews(ONE)},
    ),
    "base of another kind": (
        lambda: reviews(ONE, base=build_graph(nx.path_graph(2), out="graph")),
        {"from the whole tables": lambda: reviews(ONE)},
    ),
    "base with messages": (
        lambda: on_base(None, messages_of_base=MESSAGES),
        {
            "Give --messages": lambda: on_base(None, messages_of_base=MESSAGES, messages=MESSAGES),
            "without --base": lambda: reviews(ONE),
        },
    ),
    "base with priors": (
        lambda: on_base(RISKY),
        {"--column prior=NAME": lambda: on_base(RISKY, columns={"prior": "risk"})},
    ),
    "base with products": (
        lambda: on_base(NO_PRODUCT),
        {
            "--product-id ID": lambda: on_base(NO_PRODUCT, product_id="p"),
            "--column product=NAME": lambda: on_base(
                NO_PRODUCT | {"x": ["p"]}, columns={"product": "x"}
            ),
        },
    ),
    "detector that is no JSON": (
        lambda: with_detector("{"),
        {"Give a file that `graphexp tune` wrote": with_detector},
    ),
    "no detector": (lambda: with_detector([]), {"such as most-caught.json": with_detector}),
    "newer detector": (
        lambda: with_detector(detector() | {"version": 3}),
        {"run `graphexp tune` again": with_detector},
    ),
    "damaged detector": (
        lambda: with_detector(detector(thresholds=[(2, 0.5)])),
        {"rise from 1": lambda: with_detector(detector(thresholds=[(1, 0.5)]))},
    ),
    "detector for other links": (
        lambda: with_detector(FOR_DEVICES, LINKED),
        {
            "--link device=COLUMN": lambda: with_detector(FOR_DEVICES, LINKED, links=DEVICE),
            "run `graphexp tune`": with_detector,
        },
    ),
    "links that are no mapping": (
        lambda: reviews(LINKED, links=["fp"]),
        {'{"device": "device_id"}': lambda: reviews(LINKED, links=DEVICE)},
    ),
    "link that the base lacks": (
        lambda: on_base(None, links=DEVICE),
        {"--reviews TABLE": lambda: on_base(LINKED, links=DEVICE)},
    ),
    "no key": (
        lambda: on_linked_base("k", None),
        {"--link-key-file FILE": lambda: on_linked_base("k", "k")},
    ),
    "other key": (
        lambda: on_linked_base("k", "other"),
        {
            "Give that key with --link-key-file": lambda: on_linked_base("k", "k"),
            "from the whole tables": lambda: reviews(LINKED, links=DEVICE, link_key="other"),
        },
    ),
    "key for plain links": (
        lambda: on_linked_base(None, "k"),
        {"Leave out --link-key-file": lambda: on_linked_base(None, None)},
    ),
    "detector and messages": (
        lambda: on_base_with_detector(messages=MESSAGES),
        {
            "Leave out --messages": on_base_with_detector,
            "--no-detector": lambda: on_base_with_detector(messages=MESSAGES, detector=False),
        },
    ),
    "removed and put back": (
        lambda: events(removals="r\n", reinstatements="r\n"),
        {"out of one of them": lambda: events(removals="r\n", reinstatements="s\n")},
    ),
    "link without its column": (
        lambda: with_links(ONE, "device"),
        {
            "Add the column": lambda: with_links(ONE | {"device_id": ["d"]}, "device"),
            "leave that potential out": lambda: with_links(ONE),
        },
    ),
    "detector without its column": (
        lambda: with_detector(detector([("review", "column:x")])),
        {"Add it": lambda: with_detector(detector([("review", "column:x")]), ONE | {"x": [1]})},
    ),
    "detector without ratings": (
        lambda: with_detector(detector([("review", "rating")])),
        {
            "with --column": lambda: with_detector(
                detector([("review", "rating")]), ONE | {"x": [1]}, columns={"rating": "x"}
            )
        },
    ),
    "detector and epsilon": (
        lambda: on_base_with_detector(product_epsilon=0.2),
        {
            "Leave out the epsilons, --potentials and --centred": on_base_with_detector,
            "--no-detector": lambda: on_base_with_detector(product_epsilon=0.2, detector=False),
        },
    ),
    "two arrays": (
        lambda: reviews(ONE, messages=MESSAGES[:2]),
        {"three arrays": lambda: reviews(ONE, messages=MESSAGES)},
    ),
    "nodes alike": (
        lambda: build_graph(nx.Graph([(1, "1")]), out="graph"),
        {"Rename one": lambda: build_graph(nx.Graph([(1, "one")]), out="graph")},
    ),
    "drops live reviews": (
        lambda: into_live_store(OTHER),
        {
            "--base ": lambda: into_live_store(OTHER, as_base=True),
            "--replace": lambda: into_live_store(OTHER, replace=True),
        },
    ),
    "messages for a live store": (
        lambda: into_live_store(ONE, messages=MESSAGES),
        {
            "without --messages": lambda: into_live_store(ONE),
            "a folder of its own": lambda: reviews(ONE, messages=MESSAGES),
        },
    ),
    "no ids": (lambda: read_ids(file("\n")), {"on each line": lambda: read_ids(file("r\n"))}),
    "mostly bad": (
        lambda: events(reviews="user,item,prior\nu,p,40\nv,p,85\n"),
        {"from 0 to 1": lambda: events(reviews="user,item,prior\nu,p,.4\nv,p,.85\n")},
    ),
    "events without a product": (
        lambda: events(reviews="user,prior\nu,.4\n"),
        {
            "--product-id ID": lambda: events(reviews="user,prior\nu,.4\n", product_id="p"),
            "--column product=NAME": lambda: events(
                reviews="user,x\nu,p\n", columns={"product": "x"}
            ),
        },
    ),
    "labels by reviewer": (
        lambda: events(labels="user,key,label\nu,r,1\n"),
        {
            "a review_id column": lambda: events(labels="user,review_id,label\nu,r,1\n"),
            "--column labels.review=NAME": lambda: events(
                labels="user,key,label\nu,r,1\n", columns={"labels.review": "key"}
            ),
        },
    ),
    "only erased accounts": (
        lambda: after_erasure(ONE),
        {"other reviews": lambda: after_erasure(OTHER)},
    ),
    "labels without ids": (
        lambda: events(labels="key,label\nr,1\n"),
        {
            "--column labels.review=NAME": lambda: events(
                labels="key,label\nr,1\n", columns={"labels.review": "key"}
            )
        },
    ),
    "labels of either kind": (
        lambda: events(labels="id,label\nr,1\n"),
        {"--labels-by review": lambda: events(labels="id,label\nr,1\n", labels_by="review")},
    ),
    "removal that is no id": (
        lambda: events(removals='["r", null]'),
        {"remove it": lambda: events(removals='["r"]')},
    ),
    "removals of reviewers": (
        lambda: events(removals="user\nu\n"),
        {
            "list their ids": lambda: events(removals="r\n"),
            "--no-header": lambda: events(removals="user\nu\n", header=False),
        },
    ),
}
