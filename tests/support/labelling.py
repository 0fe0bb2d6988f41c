"""People at the console's labelling pages, and the labels that they leave in the log."""

import re
from contextlib import closing
from urllib.parse import urlsplit

from graphexp.engine.live.ledger import Ledger
from graphexp.runtime.job_queue.connection.address import RedisAddress
from graphexp.runtime.job_queue.connection.blocking import RedisConnection
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp.runtime.live_log.log import EventLog
from graphexp_service.core.live.past_events import events_between


class Person:
    """A browser of its own at one sample. It sends a form as it last loaded it."""

    def __init__(self, web, sample_id):
        cookie = web.get("/labelling").headers["set-cookie"].partition(";")[0]
        self.web, self.address = web.with_headers(cookie=cookie), f"/labelling/{sample_id}"
        self.tag = cookie.partition("=")[2][:4]
        self._forms = {}

    def next_number(self):
        """None if no review is left for this person."""
        location = self.web.get(f"{self.address}/next").headers["location"]
        number = urlsplit(location).path.removeprefix(self.address)
        return int(number[1:]) if number else None

    def open(self, number):
        page = self.web.get(f"{self.address}/{number}").text
        self._forms[number] = hidden_fields(page.partition("</form> <figure")[0])
        return page

    def answer(self, number, choice):
        """Returns what the next page says of the answer."""
        if number not in self._forms:
            self.open(number)
        reply = self.web.post(f"{self.address}/{number}", choice=choice, **self._forms[number])
        assert reply.status == 303, reply.text
        page = self.web.get(reply.headers["location"]).text
        return re.search(r'<p id="last".*?</p>', page)[0]

    def withdraw(self, answer_number):
        return self.web.post(f"{self.address}/withdraw", answer=answer_number).status

    def result(self):
        return self.web.get(f"{self.address}.json").json


def hidden_fields(page):
    return dict(re.findall(r'<input type="hidden" name="(\w+)" value="(\w*)">', page))


def labels_logged(stack, *, after):
    with closing(RedisConnection(RedisAddress(stack.redis_url))) as connection:
        end = int(connection.call("HGET", Keys().live["head"], "position"))
        events = events_between(EventLog(connection, Keys()), Ledger(stack.snapshot), after, end)
        return [event.label for event in events if event.HasField("label")]
