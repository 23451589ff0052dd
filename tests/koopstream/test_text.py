import pytest

from koopstream.text import date_text, frequency_range_text, frequency_text


@pytest.mark.parametrize(
    ("hertz", "text"),
    [(1.13, "1.130 Hz"), (419.06, "419.1 Hz"), (999_999.0, "1.000 MHz"), (0.02, "50.0 s"), (1 / 86_400, "24.0 h")],
)
def test_a_slow_cycle_is_given_as_a_period(hertz, text):
    assert frequency_text(hertz) == text


def test_an_interval_is_in_the_same_unit_as_its_value():
    assert frequency_range_text(1 / 86_400, (1 / 90_000, 1 / 82_800)) == "24.0 h (23.0 to 25.0)"
    assert frequency_range_text(2500, (2490, 2510)) == "2.500 kHz (2.490 to 2.510)"
    assert frequency_range_text(0.08, (1 / 13, 1 / 12), timed=False) == "12.50 samples (12.00 to 13.00)"


def test_a_date_is_in_its_own_zone():
    assert date_text(86_400.5) == "1970-01-02 00:00:00.500"
    assert date_text(0, 7200) == "1970-01-01 02:00:00+02:00"
