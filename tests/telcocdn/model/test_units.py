import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from telcocdn import InputError
from telcocdn.model.units import RATE, SIZE, TIME


@pytest.mark.parametrize(
    ("dimension", "text", "amount"),
    [
        (SIZE, "40 GB", 40e9),
        (SIZE, "1.5kB", 1500),
        (SIZE, "2 KiB", 2048),
        (SIZE, " 0\N{NO-BREAK SPACE}B ", 0),
        (RATE, "0.3 Mbps", 300_000),
        (RATE, "5 mbps", 5e6),
        (RATE, "1e3 kbit/s", 1e6),
        (RATE, "10 Gb/s", 1e10),
        (TIME, "30 ms", 0.03),
        (TIME, "1.5 h", 5400),
    ],
)
def test_quantities_are_read(dimension, text, amount):
    assert dimension.parse(text) == amount


@pytest.mark.parametrize(
    ("dimension", "value", "message"),
    [
        (SIZE, 40, "needs a unit; write it like '40 GB'"),
        (SIZE, "40 Gb", "bits or bytes"),
        (RATE, "5 MBps", "bits or bytes"),
        (RATE, "5 MB/s", "bits or bytes"),
        (RATE, "5 GB", "not a unit of rate; use bps, kbps"),
        (RATE, "1,500 Mbps", "not a rate"),
        (TIME, "5 m", "not a unit of time"),
        (TIME, "-1 s", "negative"),
        (TIME, "1e999 s", "too large"),
        (TIME, "nan s", "not a time"),
        (TIME, None, "not a time"),
    ],
)
def test_what_is_ambiguous_or_absurd_is_refused(dimension, value, message):
    with pytest.raises(InputError, match=message):
        dimension.parse(value)


@pytest.mark.parametrize(
    ("dimension", "amount", "text"),
    [
        (SIZE, 0, "0 B"),
        (SIZE, 1_234_567, "1.23 MB"),
        (RATE, 999_999, "1 Mbps"),
        (RATE, 45_678, "45.7 kbps"),
        (TIME, 0.0205, "20.5 ms"),
    ],
)
def test_rounding_keeps_three_figures(dimension, amount, text):
    assert dimension.rounded(amount) == text


@settings(derandomize=True, database=None, deadline=None, max_examples=300)
@given(st.sampled_from([SIZE, RATE, TIME]), st.floats(0, 1e18))
@example(RATE, 1.2345e-120)
def test_the_exact_form_reads_back_as_the_same_number(dimension, amount):
    assert dimension.parse(dimension.exact(amount)) == amount
