from datetime import UTC, datetime

import numpy as np
import pytest

from optimizer.forecast.load import LoadForecaster
from optimizer.tariff import TariffCalendar

MONDAY = int(datetime(2027, 1, 4, tzinfo=UTC).timestamp())
DAY, HOUR = 86400, 3600


def office_kw(moment):
    day, hour = divmod((moment - MONDAY) / HOUR, 24)
    return 500.0 if day % 7 < 5 and 8 <= hour < 18 else 100.0


def sun_kw(moment):
    return max(0.0, 200 * np.sin((moment % DAY / HOUR - 6) / 12 * np.pi))


def until(now, kw_at):
    return {start: kw_at(start) for start in range(MONDAY, now, 900)}


def forecaster(base_load_kw, solar_kw=None):
    return LoadForecaster(TariffCalendar(UTC), base_load_kw, solar_kw or {})


def test_with_nothing_known_there_is_no_forecast():
    assert forecaster({}).forecast(MONDAY, 8, None) is None


def test_one_reading_is_enough_to_start_and_the_error_grows_with_the_lead():
    forecast = forecaster({}).forecast(MONDAY, 96, 300.0)
    assert forecast.kw == pytest.approx(300)
    assert forecast.error_kw[0] == 0 < forecast.error_kw[4] < forecast.error_kw[40]


def test_on_the_first_day_a_high_load_is_expected_to_fall():
    now = MONDAY + 16 * HOUR
    kw = forecaster(until(now, office_kw)).forecast(now, 40, 500.0).kw
    assert kw[0] == pytest.approx(500) and (np.diff(kw) < 0).all() and kw[-1] > 300


@pytest.mark.parametrize("day", [11, 13], ids=["into a weekend", "into a week"])
def test_each_day_is_forecast_from_its_own_kind(day):
    now = MONDAY + day * DAY + 6 * HOUR
    forecast = forecaster(until(now, office_kw)).forecast(now, 160, office_kw(now))
    assert forecast.kw == pytest.approx([office_kw(start) for start in forecast.starts])


def test_a_lasting_rise_counts_for_more_than_a_spike():
    now = MONDAY + 9 * DAY + 12 * HOUR
    spike = forecaster(until(now, office_kw)).forecast(now, 16, 600.0)
    risen = until(now, lambda moment: office_kw(moment) + 100 * (moment > now - 3 * HOUR))
    lasting = forecaster(risen).forecast(now, 16, 600.0)
    assert spike.kw[0] == lasting.kw[0] == pytest.approx(600)
    assert 500 < spike.kw[8] < lasting.kw[8] - 20 < 600


def test_cloud_scales_the_rest_of_the_days_sun():
    now = MONDAY + 3 * DAY + 9 * HOUR
    sky = forecaster(until(now, lambda moment: 300 - sun_kw(moment)), until(now, sun_kw))
    clear = sky.forecast(now, 16, 300 - sun_kw(now), sun_kw(now))
    dull = sky.forecast(now, 16, 300 - sun_kw(now) / 2, sun_kw(now) / 2)
    assert clear.kw[12] == pytest.approx(100)
    assert dull.kw[12] > 140


def test_an_outside_forecast_is_used_where_it_has_values():
    now = MONDAY + 2 * DAY
    outside_kw = {now + 20 * HOUR: 777.0}
    kw = forecaster(until(now, office_kw)).forecast(now, 96, 100.0, None, outside_kw).kw
    assert kw[79:82] == pytest.approx([100, 777, 100])


def test_a_gap_in_the_history_is_not_zero_load():
    now = MONDAY + 2 * DAY
    base_load_kw = {
        start: kw for start, kw in until(now, office_kw).items() if start % DAY // HOUR != 12
    }
    assert forecaster(base_load_kw).forecast(now, 96, 100.0).kw[50] == pytest.approx(500)


def test_a_surprise_far_beyond_any_on_record_is_not_turned_into_its_opposite():
    now = MONDAY + 30 * DAY + 12 * HOUR
    rippling = until(now, lambda moment: office_kw(moment) + 3 * np.sin(moment / 900))
    kw = forecaster(rippling).forecast(now, 16, 440.0).kw
    assert kw[0] == pytest.approx(440) and kw.max() < 510


@pytest.mark.parametrize("seed", range(3))
def test_a_plant_that_runs_at_random_is_not_expected_at_yesterdays_hours(seed):
    """It adds 200 kW in one hour of five. The mean of five days would stray by 38 kW."""
    now, running = MONDAY + 30 * DAY, np.random.default_rng(seed).random(30 * 24) < 0.2
    past = until(now, lambda moment: office_kw(moment) + 200 * running[(moment - MONDAY) // HOUR])
    forecast = forecaster(past).forecast(now, 96, None)
    assert np.std(forecast.kw - [office_kw(start) for start in forecast.starts]) < 28


def test_a_new_hour_of_work_is_expected_within_a_week():
    now = MONDAY + 30 * DAY

    def kw(moment):
        return office_kw(moment) + 200 * (moment > now - 7 * DAY and moment % DAY // HOUR == 5)

    assert forecaster(until(now, kw)).forecast(now, 96, None).kw[[18, 22, 26]] == pytest.approx(
        [100, 300, 100]
    )
