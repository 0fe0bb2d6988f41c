from datetime import datetime

import pytest

from graphexp.errors import InputError


def table(*dates):
    return "id;user;item;date\n" + "".join(f"r{row};u;p;{date}\n" for row, date in enumerate(dates))


@pytest.mark.parametrize(
    "spelling",
    [
        "2021-03-14 15:09:00",
        "2021-03-14T15:09:00.000Z",
        "2021-03-14T17:39+02:30",
        "2021-03-14 07:09:00 -0800",
        "2021-03-14 15:09:00+00",
        "2021-03-14 15:09:00 UTC",
        "2021/3/14 15:09",
        "3/14/21 3:09 PM",
        "14.03.2021, 15:09",
        "14-Mar-21 15:09",
        "March 14th, 2021 at 3:09 p.m.",
        "Sun Mar 14 15:09:00 +0000 2021",
        "2021年3月14日 15:09",
        "20210314150900",
        "1615734540",
        "1615734540,0",
        "1,615,734,540",
        "1615734540000",
        "1615734540000000000",
        "44269.63125",
    ],
)
def test_a_usual_spelling_gives_the_time_in_utc(read, spelling):
    assert read(table(spelling))[0]["time"][0] == datetime(2021, 3, 14, 15, 9)


def test_spellings_may_mix_in_one_column(read):
    times = read(table("2021-03-04", "20210304", "4 March 2021", "1614816000", "None"))[0]["time"]
    assert times.to_list() == [datetime(2021, 3, 4)] * 4 + [None]


def test_day_or_month_first_stops_unless_the_column_or_a_flag_settles_it(read):
    with pytest.raises(InputError, match=r"line 3, column 'date'.*--date-order mdy or .* dmy"):
        read(table("1/1/2021", "3/4/2021"))
    assert read(table("3/4/2021"), date_order="dmy")[0]["time"][0].month == 4
    assert read(table("3/4/2021", "3/13/2021"))[0]["time"][0].month == 3
    assert read(table("3/4/2021", "13/3/2021"))[0]["time"][0].month == 4


@pytest.mark.parametrize(
    ("dates", "message"),
    [
        (("13/3/2021", "14/3/2021", "3/15/2021"), "line 4.*day first"),
        (("14/03/21",), "day or .*year first"),
        (("2021-03-04", "2021-02-30"), "line 3.*'2021-02-30' is not a date"),
        (("2021-03-04 25:61",), "is not a date"),
        (("yesterday",), "is not a date"),
        (("1615734540", "17"), "line 3.*--time-unit"),
    ],
)
def test_a_bad_date_is_refused_with_its_line(read, dates, message):
    with pytest.raises(InputError, match=message):
        read(table(*dates))


def test_a_unit_settles_small_numbers(read):
    assert read(table("17"), time_unit="s")[0]["time"][0] == datetime(1970, 1, 1, 0, 0, 17)
