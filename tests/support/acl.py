"""The ACL rules that docs/redis.md gives."""

import re
from pathlib import Path

_PAGE = Path(__file__).parents[2] / "docs" / "redis.md"


def documented_rules(topology="one server"):
    page = _PAGE.read_text()
    rules = re.search(r"user graphexp on >PASSWORD (.*?)\n```", page, re.DOTALL)[1]
    if topology == "cluster":
        rules += " " + re.search(r"On a Cluster, add `(.*?)`", page)[1].replace("\\|", "|")
    return " ".join(rules.split())
