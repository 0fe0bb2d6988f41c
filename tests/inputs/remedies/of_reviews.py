"""Refusals of the values in a review network's tables."""

import polars as pl

from tests.inputs.remedies.cases import change, give, refusal
from tests.support.exports import parquet

ONE = "id,user,item,prior\nr,u,p,0.5\n"
LINKED = "id,user,item,prior,fp\nr,u,p,0.5,d\n"
MESSAGES = "sender,receiver,spam\nr,u,.5\nu,r,.5\nr,p,.5\np,r,.5\n"


def column(name, *cells):
    rows = "".join(f"u{number};p;{cell}\n" for number, cell in enumerate(cells))
    return f"user;item;{name}\n{rows}"


def bad_cell(name, bad, *flag_remedies, **better):
    """`better` has, for the words of each remedy, the cell that follows it."""
    changes = [change(words, reviews=column(name, cell)) for words, cell in better.items()]
    return refusal(*flag_remedies, *changes, reviews=column(name, bad))


def bad_decisions(table, *remedies, flags="", **better):
    """`better` has, for the words of each remedy, the table that follows it."""
    changes = [change(words, decisions=fixed) for words, fixed in better.items()]
    return refusal(*remedies, *changes, reviews=LINKED, decisions=table, flags=flags)


REFUSALS = {
    "kind of link": refusal(
        change("such as device", "=--link device=fp"), reviews=LINKED, flags="--link Device=fp"
    ),
    "too many links": refusal(
        change("leave some out", "=--link k0="),
        reviews=ONE,
        flags=" ".join(f"--link k{number}=" for number in range(31)),
    ),
    "no link column": refusal(
        change("--link device=COLUMN", "=--link device=fp"),
        change("--link device= (", "=--link device="),
        reviews=LINKED,
        flags="--link device=phone",
    ),
    "link with a role": refusal(
        change("--link KIND=COLUMN", "=--link device=fp"),
        reviews=LINKED,
        flags="--link device=user",
    ),
    "link that is an object": refusal(
        change("--link device=NAME", "=--link device=fp.a"),
        reviews='{"user": "u", "item": "p", "fp": {"a": 1}}',
        flags="--link device=fp",
    ),
    "centred epsilon": refusal(
        change("Leave it out", "=--product-epsilon 0.2"),
        change("leave out their epsilons", "=--centred"),
        reviews=ONE,
        flags="--centred --product-epsilon 0.2",
    ),
    "centred messages": refusal(
        change("Leave out --messages", messages=None),
        change("without those", "="),
        reviews=ONE,
        messages=MESSAGES,
        flags="--centred",
    ),
    "label of an account": refusal(
        change("a review's id", labels="review_id,label\nr,1\n"),
        change("with reviewer_id", labels="reviewer_id,label\nu,1\n"),
        reviews=ONE,
        labels="review_id,label\nu,1\n",
    ),
    "decision on an account as a review": bad_decisions(
        "review_id,spam\nu,1\n",
        **{
            "as a reviewer_id": "reviewer_id,spam\nu,1\n",
            "the kind reviewer": "target_id,kind,spam\nu,reviewer,1\n",
        },
    ),
    "decisions without targets": bad_decisions(
        "a,b,spam\nr,u,1\n",
        give("--column decisions.review=a", "--column decisions.review=NAME"),
        give("--column decisions.reviewer=b", "--column decisions.reviewer=NAME"),
        give("--column decisions.target=a", "--column decisions.target=NAME"),
    ),
    "decisions by pair": bad_decisions(
        "user,item,spam\nu,p,1\n",
        give("--column decisions.product="),
        **{"a review_id column": "review_id,user,item,spam\nr,u,p,1\n"},
    ),
    "open decision": bad_decisions(
        "review_id,spam\nr,\n",
        **{"Write spam": "review_id,spam\nr,spam\n", "withdrawn": "review_id,spam\nr,withdrawn\n"},
    ),
    "unknown decision": bad_decisions(
        "review_id,spam\nr,banned\n",
        give("--spam-label banned", "--spam-label"),
        give("--genuine-label banned", "--genuine-label"),
        **{"Write spam": "review_id,spam\nr,spam\n"},
    ),
    "decision in the labels' words": bad_decisions(
        "review_id,spam\nr,1\n",
        flags="--spam-label=-1",
        **{"Write spam": "review_id,spam\nr,spam\n"},
    ),
    "kind of decision": bad_decisions(
        "target_id,kind,spam\nd,device,1\n",
        give("--link device=fp", "--link KIND=COLUMN"),
        **{"Write one of": "target_id,kind,spam\nu,reviewer,1\n"},
    ),
    "decision on a placeholder": bad_decisions(
        "target_id,kind,spam\nd,device,1\n0.0.0.0,device,1\n",
        flags="--link device=fp",
        **{"Remove the row": "target_id,kind,spam\nd,device,1\n"},
    ),
    "decision on nothing": bad_decisions(
        "review_id,spam\n,1\n", **{"Fill in its id": "review_id,spam\nr,1\n"}
    ),
    "expiry before its decision": bad_decisions(
        "review_id,spam,time,expires\nr,1,2024-05-01,2024-04-01\n",
        **{"leave the cell empty": "review_id,spam,time,expires\nr,1,2024-05-01,\n"},
    ),
    "long author": bad_decisions(
        f"review_id,spam,by\nr,1,{'a' * 257}\n",
        give("--column decisions.by="),
        **{"Shorten it": "review_id,spam,by\nr,1,a\n"},
    ),
    "no number": bad_cell("rating", "good", **{"Correct it": "4", "leave the cell empty": ""}),
    "infinite": bad_cell("rating", "inf", **{"Correct it": "4", "leave the cell empty": ""}),
    "comma": bad_cell("rating", "1,500", give("--decimal comma"), give("--decimal point")),
    "point beside commas": refusal(
        give("--decimal comma"),
        change("one decimal mark", reviews=column("rating", "1,2", "4,5")),
        reviews=column("rating", "1.200", "4,5"),
        rows=2,
    ),
    "two scales": refusal(
        change("on one scale", reviews=column("rating", "4/5", "2/5")),
        reviews=column("rating", "4/5", "4/10"),
        rows=2,
    ),
    "no probability": bad_cell("prior", "85", **{"from 0 to 1": "0.85"}),
    "score": bad_cell(
        "score",
        "1",
        give("--column rating=score"),
        give("--column prior=score"),
        give("--column rating="),
    ),
    "no date": bad_cell("date", "soon", **{"2024-01-31": "2024-01-31", "leave the cell empty": ""}),
    "order of a date": bad_cell(
        "date", "01/02/2024", give("--date-order mdy"), give("--date-order dmy")
    ),
    "wrong order": refusal(
        change("--date-order", "=--date-order mdy"),
        change("Correct it", reviews=column("date", "25/01/2024")),
        reviews=column("date", "01/25/2024"),
        flags="--date-order dmy",
    ),
    "small time": bad_cell("date", "12", give("--time-unit s"), **{"Correct it": "1600000000"}),
    "implausible time": bad_cell(
        "date",
        "210314233000",
        give("--time-unit ms", "--time-unit"),
        **{"2024-01-31 18:30": "2021-03-14 23:30"},
    ),
    "minus one": bad_cell("label", "-1", give("--spam-label=-1")),
    "one is spam": refusal(give("--spam-label=1"), reviews=column("label", -1, 1), rows=2),
    "unknown label": bad_cell(
        "label",
        "CG",
        give("--spam-label CG", "--spam-label"),
        give("--genuine-label CG", "--genuine-label"),
        **{"Write spam": "spam"},
    ),
    "unknown verdict": bad_cell(
        "flagged", "maybe", give("--column flagged="), **{"Write true": "true"}
    ),
    **{
        f"id: {words}": bad_cell("id", bad, **{words: "r1"})
        for words, bad in {
            "Shorten it": "r" * 1025,
            "error, not an id. Export the column again": "#NAME?",
            "remove it": "r\0r",
            "rounded as a number. Export the column again": "1.23457E+15",
        }.items()
    },
    "no text": refusal(
        change("Convert them to text", reviews=column("id", "1 day")),
        reviews=parquet(pl.select(user=pl.lit("u"), item=pl.lit("p"), id=pl.duration(days=1))),
    ),
    "no product id": refusal(
        give("--skip-incomplete"),
        change("Fill it in", reviews="user,item\nv,p\n"),
        reviews="user,item\nu,p\nv,\n",
    ),
    "no product column": refusal(
        give("--column product=shop", "--column product=NAME"),
        give("--product-id p", "--product-id ID"),
        reviews="user,shop\nu,p\n",
    ),
    "two products": refusal(
        change("Leave out --product-id", "="),
        give("--column product="),
        reviews=ONE,
        flags="--product-id q",
    ),
    "empty product": refusal(
        change("give the product's id", "=--product-id p"),
        reviews="user,stars\nu,1\n",
        flags="--product-id ''",
    ),
    "no prior": refusal(
        change("Fill it in", reviews=column("prior", 0.5, 0.2)),
        reviews=column("prior", 0.5, ""),
        rows=2,
    ),
    "contradiction": refusal(
        give("--repeats first"),
        give("--repeats last"),
        change("Correct one", reviews=ONE + "r,u,p,0.5\n"),
        reviews=ONE + "r,u,p,0.6\n",
    ),
    "reversed scale": refusal(
        change("lowest rating first", "=--rating-scale 1 5"),
        reviews=column("rating", 4),
        flags="--rating-scale 5 1",
    ),
    "memory that is no size": refusal(
        change("such as 2GB", "=--memory 2GB"),
        change("1.5GiB", "=--memory 1.5GiB"),
        reviews=ONE,
        flags="--memory plenty",
    ),
    "memory without a unit": refusal(
        change("with its unit", "=--memory 2GB"), reviews=ONE, flags="--memory 2"
    ),
    "outside the scale": refusal(
        change("or the scale", "=--rating-scale 1 10"),
        change("Correct the rating", reviews=column("rating", 4)),
        reviews=column("rating", 8),
        flags="--rating-scale 1 5",
    ),
    "weight": refusal(
        change("above 0", labels="review_id,label,weight\nr,1,2\n"),
        reviews=ONE,
        labels="review_id,label,weight\nr,1,0\n",
    ),
    "random and complete": refusal(
        change("Leave out that flag", "=--random-labels"),
        change("or --random-labels", "=--unlabelled-genuine"),
        reviews=ONE,
        labels="review_id,label\nr,1\n",
        flags="--random-labels --unlabelled-genuine",
    ),
    "no spam marked": refusal(
        change("--labels FILE", labels="review_id,label\nr,1\n"),
        reviews=ONE,
        flags="--unlabelled-genuine",
    ),
    "no random labels": refusal(
        change("--labels FILE", labels="review_id,label\nr,1\n"),
        reviews=ONE,
        flags="--random-labels",
    ),
    "weight with a point": refusal(
        give("--decimal comma"),
        reviews=ONE,
        labels="review_id;label;weight\nr;1;1.200\nx;1;2,5\n",
    ),
    "labels without ids": refusal(
        give("--column labels.review=a", "--column labels.review=NAME"),
        give("--column labels.reviewer=b", "--column labels.reviewer=NAME"),
        reviews=ONE,
        labels="a,b,label\nr,u,1\n",
    ),
    "labels of either kind": refusal(
        give("--labels-by review"),
        give("--labels-by reviewer"),
        reviews="id,user,item\n1,1,p\n",
        labels="id,label\n1,1\n",
    ),
    "labels of other reviews": refusal(
        change("spell their ids alike", labels="review_id,label\nr,1\n"),
        reviews=ONE,
        labels="review_id,label\nR,1\n",
    ),
    "no prior column": refusal(
        give("--column reviewers.prior=risk", "--column reviewers.prior=NAME"),
        reviews=ONE,
        reviewers="user,risk\nu,0.5\n",
    ),
    "potential and epsilon": refusal(
        change("not both", "="),
        change("--reviewer-epsilon", potentials=None),
        reviews=ONE,
        potentials='{"reviewer": 0.9}',
        flags="--reviewer-epsilon 0.1",
    ),
    "potential of another type": refusal(
        change("'reviewer' and 'product'", potentials='{"reviewer": 0.9}'),
        reviews=ONE,
        potentials='{"user": 0.9}',
    ),
    **{
        f"messages: {words}": refusal(
            change(words, messages=MESSAGES), reviews=ONE, messages=MESSAGES.replace(*fault)
        )
        for words, fault in {
            "Correct the id": ("r,u,", "x,u,"),
            "Correct the sender": ("r,u,", "p,u,"),
            "needs a column per class": ("spam", "value"),
        }.items()
    },
    "logarithms": refusal(
        change(
            "not a logarithm",
            messages=MESSAGES.replace("spam", "spam,genuine").replace(".5", "1,2"),
        ),
        reviews=ONE,
        messages=MESSAGES.replace("spam", "spam,genuine").replace(".5", "-1,-2"),
    ),
    **{
        f"kinds: {words}": refusal(
            change(
                words,
                messages="sender,receiver,sender_kind,receiver_kind,spam\n1,1,review,reviewer,.5\n"
                "1,1,reviewer,review,.5\n1,p,review,product,.5\np,1,product,review,.5\n",
            ),
            reviews="id,user,item,prior\n1,1,p,0.5\n",
            messages=messages,
        )
        for words, messages in {
            "Add sender_kind and receiver_kind": "sender,receiver,spam\n1,1,.5\n",
            "write one of review": "sender,receiver,sender_kind,spam\n1,1,user,.5\n",
        }.items()
    },
}
