import itertools
import threading

import pytest

from graphexp.common.threads import map_ahead


def test_results_keep_their_order_when_a_later_item_ends_first():
    second_has_ended = threading.Event()

    def square(number):
        if number == 0:
            assert second_has_ended.wait(30)
        second_has_ended.set()
        return number**2

    assert list(map_ahead(square, range(9), threads=2)) == [number**2 for number in range(9)]


def test_only_a_few_items_are_read_ahead():
    endless = itertools.count()
    results = map_ahead(str, endless, threads=2, each=3)
    assert next(results) == "0"
    results.close()
    assert next(endless) == 1 + 2 * 3


def test_an_error_arrives_in_its_place():
    results = map_ahead(lambda number: 6 // number, [3, 2, 0, 1], threads=2)
    assert [next(results), next(results)] == [2, 3]
    with pytest.raises(ZeroDivisionError):
        next(results)
