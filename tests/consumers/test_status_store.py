import pytest
from support.sample_reports import NOW, alarm, clearing, report, status

from consumers import alarm_log, status_store
from consumers.status_store import StatusStore
from koopstream.wire import events


def folded(*timed):
    """A store after these (seconds, event)."""
    store = StatusStore()
    for seconds, event in timed:
        store.update([event], True, NOW + seconds)
    return store


def test_a_stream_warms_up_lives_falls_silent_and_ends():
    store = folded((0, status(pairs=10, provisional=True)))
    pump = store.streams["pump"]
    assert pump.health(NOW) == "warming up"
    store.update([status(pairs=300)], True, NOW + 0.5)
    assert [pump.health(NOW + seconds) for seconds in (1, 5, 6)] == ["live", "live", "stale"]
    store.update([status(pairs=300, ended=True, idle=9.5)], True, NOW + 10)
    assert pump.health(NOW + 1000) == "ended"


def test_a_newcomer_sees_at_once_that_a_stream_has_long_been_silent():
    assert folded((0, status(idle=60.0, dt=0.1))).streams["pump"].health(NOW) == "stale"


def test_a_stream_sampled_once_a_minute_is_stale_only_after_three():
    pump = folded(*[(60 * n, status(pairs=n)) for n in range(1, 5)]).streams["pump"]
    assert [pump.health(NOW + 240 + seconds) for seconds in (59, 179, 190)] == ["live", "live", "stale"]


def test_a_slow_stream_without_a_dt_is_stale_only_until_its_pace_is_known():
    pump = folded((0, status(pairs=1)), (60, status(pairs=2))).streams["pump"]
    assert (pump.health(NOW + 100), pump.rate(NOW + 100)) == ("live", pytest.approx(1 / 60))


def test_the_rate_goes_by_the_learners_times_and_leaves_out_pauses_and_restarts():
    steady = [(n / 2 + n % 2 / 4, status(pairs=50 * n, idle=n % 2 / 4)) for n in range(1, 7)]
    assert folded(*steady).streams["pump"].rate(NOW + 3) == pytest.approx(100)
    assert folded(*steady).streams["pump"].rate(NOW + 60) == 0
    resumed = folded(*steady, (60, status(pairs=310)), (61, status(pairs=330)))
    assert resumed.streams["pump"].rate(NOW + 61) == pytest.approx(20)
    restarted = folded(*steady, (4, status(pairs=5, epoch=2)), (5, status(pairs=35, epoch=2)))
    assert restarted.streams["pump"].rate(NOW + 5) == pytest.approx(30)


def test_the_learner_is_absent_then_live_then_stale():
    store, seen = StatusStore(), []
    for connected in (False, True, False, True):
        store.update([], connected, NOW)
        seen.append(store.learner)
    assert seen == ["absent", "live", "stale", "live"]


def test_a_predictor_is_stale_only_while_it_owes_a_report():
    store = folded((0, status()))
    assert store.predictor(NOW + 100) == "absent"
    store.update([report()], True, NOW)
    assert store.predictor(NOW + 100) == "live"
    store.update([status(pairs=101)], True, NOW + 100)
    assert [store.predictor(NOW + seconds) for seconds in (104, 106)] == ["live", "stale"]
    store.update([report(pairs=101)], True, NOW + 107)
    assert store.predictor(NOW + 200) == "live"


def test_alarms_that_are_replayed_count_once():
    store = StatusStore()
    assert len(store.update([alarm(id="a"), alarm("fan", id="a")], True, NOW)) == 2
    assert [each.stream for each in store.update([alarm(id="a"), alarm(id="b")], True, NOW)] == ["pump"]
    assert store.streams["pump"].alarm_counts == {"oscillation": 2}


def test_an_alarm_is_active_until_it_is_cleared_and_the_most_severe_is_shown():
    growing, later = alarm(id="a", severity="critical"), alarm(id="b", kind="change", raised=NOW + 5)
    store = folded((0, growing), (5, later), (86_400, status()))
    pump = store.streams["pump"]
    assert pump.worst_alarm.id == "a"
    assert [each.state for each in store.update([clearing(id="a"), clearing(id="a")], True, NOW)] == ["cleared"]
    assert store.update([growing], True, NOW) == []  # a replay of the raising does not bring it back
    assert [each.id for each in store.active_alarms()] == [pump.worst_alarm.id] == ["b"]
    assert [(each.id, each.state) for each in store.alarm_history()] == [("b", "active"), ("a", "cleared")]


def test_no_number_of_later_alarms_pushes_out_an_active_one():
    store = folded((0, alarm(id="old")), *[(1, clearing(id=str(number))) for number in range(500)])
    assert store.streams["pump"].worst_alarm.id == "old"


def test_an_alarm_of_the_pipeline_belongs_to_no_stream():
    store = folded((0, status()), (0, alarm("", kind="checkpoint", severity="critical")), (0, alarm()))
    assert list(store.streams) == ["pump"]
    assert [each.kind for each in store.active_alarms()] == ["checkpoint", "oscillation"]


def test_a_history_that_comes_before_its_streams_status_is_kept():
    assert [each.id for each in folded((0, clearing()), (0, status())).streams["pump"].alarms] == ["a"]


def test_a_reset_stream_loses_its_report_and_a_deleted_one_goes_for_good():
    store = folded((0, status(created=1)), (0, report()), (0, alarm()), (1, status(pairs=0, created=2)))
    assert (store.streams["pump"].pairs, store.streams["pump"].report) == (0, None)
    store.update([status(deleted=True), clearing()], True, NOW)
    assert (store.streams, store.active_alarms()) == ({}, [])


def test_a_malformed_report_is_counted_seldom_logged_and_changes_nothing(caplog):
    store = folded((0, report()))
    store.update([events.Report("pump", {"pairs": "many"}), events.Report("new", {})] * 500, True, NOW)
    assert (store.malformed, list(store.streams), store.streams["pump"].scores.mse) == (1000, ["pump"], 0.25)
    assert len(caplog.records) == 10


def test_the_worst_streams_come_first_and_a_filter_ignores_case():
    names = ["alarmed", "silent", "refusing", "poor", "good", "done"]
    store = StatusStore()
    store.update([status("silent", idle=99.0), status("refusing", refused=3), status("done", ended=True)], True, NOW)
    store.update([status("good"), status("poor"), status("alarmed"), alarm("alarmed")], True, NOW)
    store.update([report(name, mse=1.9 if name in ("poor", "done") else 0.01) for name in names], True, NOW)
    assert [state.name for state in store.worst_first(NOW)] == names
    assert [state.name for state in store.worst_first(NOW, "OO")] == ["poor", "good"]


def test_memory_is_bounded_in_streams_and_in_alarms(monkeypatch):
    monkeypatch.setattr(status_store, "MOST_STREAMS", 3)
    store = StatusStore()
    for number in range(100):
        store.update([status(f"s{number}"), status(), clearing(id=str(number), kind=f"kind {number}")], True, NOW)
    pump = store.streams["pump"]
    assert set(store.streams) == {"s98", "s99", "pump"}
    assert (len(pump.alarms), pump.alarm_counts) == (alarm_log.MOST_CLEARED, {"other": 100})


def test_an_oscillation_is_shown_before_the_later_change_that_it_causes():
    store = folded((0, alarm(id="a", kind="oscillation")), (5, alarm(id="b", kind="change", raised=NOW + 5)))
    assert [each.id for each in store.active_alarms()] == ["a", "b"]
