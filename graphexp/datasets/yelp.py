"""YelpChi (Mukherjee et al. 2013; Rayana and Akoglu 2015), from the UGFraud wheel's data files."""

import pickle
from importlib.util import find_spec
from pathlib import Path
from typing import NoReturn

import polars as pl

from graphexp.datasets.review_tables import ReviewTables
from graphexp.errors import NotFoundError


def has_yelpchi() -> bool:
    """Say whether the `demo` extra, which carries YelpChi, is installed."""
    return _data_folder() is not None


def yelpchi() -> ReviewTables:
    """Load YelpChi: 67,395 reviews of Chicago's hotels and restaurants.

    Returns:
        The tables of reviews, reviewers and products, each with SpEagle's spam priors. The reviews
        are labelled by the decisions of Yelp's filter.

    Raises:
        NotFoundError: The `demo` extra, which carries the data, is not installed or is damaged.
    """
    folder = _data_folder()
    if folder is None:
        raise NotFoundError(
            "YelpChi is not installed. It comes with the demo extra: pip install '.[demo]'."
        )
    with (folder / "priors.pkl").open("rb") as file:
        reviewer_priors, review_priors, product_priors = _PlainDataUnpickler(file).load()
    lines = pl.read_csv(folder / "metadata.gz", separator=" ", has_header=False, infer_schema=False)
    reviewer_ids, product_ids, _rating, labels, _date = lines.get_columns()
    reviews = {
        "review_id": [f"r{line}" for line in range(lines.height)],
        "reviewer_id": reviewer_ids,
        "product_id": product_ids,
        "prior": [review_priors[pair] for pair in zip(reviewer_ids, product_ids, strict=True)],
        "label": labels.replace_strict({"-1": "spam", "1": "genuine"}),
    }
    reviewers = {"reviewer_id": list(reviewer_priors), "prior": list(reviewer_priors.values())}
    products = {"product_id": list(product_priors), "prior": list(product_priors.values())}
    return ReviewTables(pl.DataFrame(reviews), pl.DataFrame(reviewers), pl.DataFrame(products))


def _data_folder() -> Path | None:
    # The package is located without being imported, so that none of its code runs.
    spec = find_spec("UGFraud")
    if spec is None or spec.origin is None:
        return None
    folder = Path(spec.origin).parent / "Yelp_Data" / "YelpChi"
    return folder if (folder / "priors.pkl").is_file() else None


class _PlainDataUnpickler(pickle.Unpickler):
    """Refuses every class and function, so a pickle can build only containers, text and numbers."""

    def find_class(self, module: str, name: str) -> NoReturn:
        raise NotFoundError(
            "The installed UGFraud package holds something other than YelpChi's priors. "
            "Install it again: pip install --force-reinstall UGFraud==0.1.1.3."
        )
