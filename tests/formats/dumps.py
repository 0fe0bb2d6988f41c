"""A dump of Redis has a command on each line, as JSON. A word in a list of its own is base64."""

import base64
import json


def restore(dump, server):
    for line in dump.read_text().splitlines():
        words = json.loads(line)
        server.call(*(word if isinstance(word, str) else base64.b64decode(*word) for word in words))
