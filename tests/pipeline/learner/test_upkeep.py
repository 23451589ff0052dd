"""`koopstream streams`, against a learner that keeps running."""

import json
import re
import shlex
import threading
from types import SimpleNamespace

import msgpack
import numpy as np
import pytest
import zmq
from click.testing import CliRunner
from support.delivery import ANY_PORT, PATIENCE, RAW, assert_learned, current, noise, status, until
from support.oracle import relative_error, ridge

from koopstream import Keys, Model, Publisher, Refused, Settings, Subscriber
from koopstream.cli.process import one_line_errors
from koopstream.clients import keys
from koopstream.clients.feed import Feed
from koopstream.clients.requests import known_producers
from koopstream.errors import InputError
from pipeline import Learner, Limits
from pipeline.commands.streams import streams
from pipeline.learner.dispatcher import pong
from pipeline.learner.state.leases import Claim, Lease

ROWS = noise(200)


def run(learner, *words, answer=None):
    """The output of `koopstream streams`. Its error is raised."""
    verb, *rest = map(str, words)
    line = [verb, "--connect", learner.address, *rest]
    result = CliRunner().invoke(streams, line, input=answer, standalone_mode=False, catch_exceptions=False)
    return result.output


def listed(learner, *words):
    return {row["stream"]: row for row in map(json.loads, run(learner, "list", "--json", *words).splitlines())}


def publisher(learner, stream="pump", **options):
    return Publisher(learner.address, stream, **{"settings": RAW, "timeout": PATIENCE} | options)


def publish(learner, rows, stream="pump", **options):
    with publisher(learner, stream, **options) as sending:
        sending.send_samples(rows[sending.position if options.get("replay") else 0 :])
    return sending


def mend(learner, error):
    """Run each command that an error's text gives."""
    commands = re.findall(r"`koopstream streams ([^`]*)`", str(error))
    for words in map(shlex.split, commands):
        run(learner, *words, answer="y\n")
    return len(commands)


def test_list_has_a_line_for_each_stream_and_export_saves_its_model(tmp_path):
    with Learner(ANY_PORT) as learner:
        assert run(learner, "list") == "the learner has no streams\n" and not listed(learner)
        publish(learner, ROWS), publish(learner, ROWS[:50], "a\x1b[2J", settings=RAW | {"delays": 2})
        rows, lines = listed(learner), run(learner, "list").splitlines()
        run(learner, "export", "pump", tmp_path / "pump.npz")
        with pytest.raises(Refused, match="no stream 'pimp'"):
            run(learner, "export", "pimp", tmp_path / "pimp.npz")
    assert {name: (row["pairs"], row["state"]) for name, row in rows.items()} == {
        "pump": (199, "ended"),
        "a\x1b[2J": (48, "ended"),
    }
    assert len(lines) == 3 and all(map(str.isprintable, lines)) and "delays=2" in lines[1]
    assert_learned(Model.load(tmp_path / "pump.npz"), ROWS)
    assert [path.name for path in tmp_path.iterdir()] == ["pump.npz"]


def test_set_keeps_the_pairs_under_a_running_producer_and_holds_across_restarts(ipc, tmp_path):
    """Both the producer and the learner's own flag go on asking for the old setting."""
    old = {"state_dir": tmp_path, "settings": {"forgetting": 1.0}}
    with Publisher(ipc, "pump", settings=Settings(raw=True, delta=1e-12), timeout=PATIENCE) as sending:
        with Learner(ipc, **old) as learner:
            sending.send_samples(ROWS[:100])
            sending.flush()
            assert "keeps its 99 pairs" in run(learner, "set", "pump", "--forgetting", 0.98)
            sending.send_samples(ROWS[100:150])
            sending.flush()
        with Learner(ipc, **old):
            sending.send_samples(ROWS[150:])
            sending.close()
            model = current(ipc)
    weights = np.sqrt(0.98 ** np.minimum(100, np.arange(198, -1, -1)))[:, None]
    assert (model.pairs, model.settings.forgetting) == (199, 0.98)
    assert relative_error(model.K, ridge(weights * ROWS[:-1], weights * ROWS[1:], 1e-12)) < 1e-9
    with pytest.raises(InputError, match=r"forgetting 0\.98, not 0\.5"):
        Learner(ipc, state_dir=tmp_path, settings={"forgetting": 0.5})


def test_set_says_what_would_be_lost_and_changes_nothing():
    with Learner(ANY_PORT) as learner:
        publish(learner, ROWS)
        with pytest.raises(Refused, match=r"lose the 199 pairs.*koopstream streams reset pump --delays 3"):
            run(learner, "set", "pump", "--delays", 3)
        with pytest.raises(Refused, match="give the model options"):
            run(learner, "set", "pump")
        with pytest.raises(Refused, match="--max-features"):
            run(learner, "reset", "pump", "--yes", "--delays", 9999)
        assert_learned(current(learner.address), ROWS)


@pytest.mark.parametrize("verb", ["reset", "delete"])
@pytest.mark.parametrize("answer", ["n\n", ""], ids=["no", "nobody there"])
def test_nothing_is_given_up_without_a_yes(verb, answer):
    with Learner(ANY_PORT) as learner:
        publish(learner, ROWS)
        with pytest.raises(Exception, match=r"nothing was changed.*--yes"), one_line_errors():
            run(learner, verb, "pump", answer=answer)
        assert listed(learner)["pump"]["pairs"] == 199


def test_after_a_reset_a_running_producer_is_told_and_goes_on_and_the_past_is_set_aside(tmp_path, caplog):
    with Learner(ANY_PORT, state_dir=tmp_path) as learner, Subscriber(learner.address, timeout=PATIENCE) as models:
        with publisher(learner) as sending:
            sending.send_samples(ROWS[:100])
            sending.flush()
            before, created = next(models), status(learner.address, "pump").created
            assert "has 99 pairs and 1 producer" in run(learner, "reset", "pump", "--delays", 2, answer="y\n")
            sending.send_samples(ROWS[100:])
        after = next(model for model in models if model.pairs == 98)
        assert status(learner.address, "pump").created > created and after.epoch > before.epoch
    assert "reset by an operator" in caplog.text and (sending.lost, sending.refused) == (0, 0)
    (kept,) = (tmp_path / "set-aside").iterdir()
    assert_learned(Model.load(kept), ROWS[:100])
    with Learner(ANY_PORT, state_dir=tmp_path) as learner:
        assert_learned(current(learner.address), ROWS[100:], delays=2)


def test_after_a_reset_a_file_counts_as_new_and_may_describe_the_stream_anew():
    again = {"producer_id": "file", "replay": True}
    with Learner(ANY_PORT) as learner:
        publish(learner, ROWS, channels=["a", "b", "c"], **again)
        run(learner, "reset", "pump", "--yes")
        assert listed(learner)["pump"]["pairs"] == 0
        assert publish(learner, ROWS[:, :2], channels=["a", "b"], **again).pairs == 199
        assert_learned(current(learner.address), ROWS[:, :2])


def test_a_deleted_stream_stops_its_producers_leaves_the_consumers_and_stays_away(tmp_path):
    with Learner(ANY_PORT, state_dir=tmp_path) as learner, Feed(learner.address, ["status"], ["pump"]) as feed:
        publish(learner, ROWS, "other")
        sending = publisher(learner)
        sending.send_samples(ROWS)
        sending.flush()
        until(lambda: feed.poll(0.1))
        run(learner, "delete", "pump", "--yes")
        with pytest.raises(Refused, match="deleted by an operator"):
            sending.close()
        until(lambda: any(each.deleted for each in feed.poll(0.1)))
    assert_learned(Model.load(*(tmp_path / "set-aside").iterdir()), ROWS)
    with Learner(ANY_PORT, state_dir=tmp_path) as learner:
        assert list(listed(learner)) == ["other"]


def test_a_flag_that_contradicts_stored_streams_names_them_all_with_commands_that_work(tmp_path):
    flags = {"delays": 2, "forgetting": 0.99}
    with Learner(ANY_PORT, state_dir=tmp_path) as learner:
        publish(learner, ROWS, "agrees", settings=RAW | flags)
        publish(learner, ROWS, "can keep", settings=RAW | {"delays": 2})
        publish(learner, ROWS, "-cannot")
    with pytest.raises(InputError, match=r"contradict 2 stored.*delays 1, not 2") as refusal:
        Learner(ANY_PORT, state_dir=tmp_path, settings=flags)
    with Learner(ANY_PORT, state_dir=tmp_path) as learner:
        assert mend(learner, refusal.value) == 2
    with Learner(ANY_PORT, state_dir=tmp_path, settings=flags) as learner:
        pairs = {name: row["pairs"] for name, row in listed(learner).items()}
    assert pairs == {"agrees": 198, "can keep": 198, "-cannot": 0}


@pytest.mark.parametrize(
    "options", [{"settings": RAW | {"delays": 2}}, {"settings": {"raw": False}}, {"dt": 5}], ids=str
)
def test_a_producer_that_contradicts_its_stream_is_given_a_command_that_works(options):
    with Learner(ANY_PORT) as learner:
        publish(learner, ROWS, dt=1)
        with pytest.raises(Refused) as refusal:
            publish(learner, ROWS, **options)
        assert mend(learner, refusal.value) == 1
        assert publish(learner, ROWS, **options).pairs >= 198


def test_any_client_may_ask_for_the_producers_that_have_an_id():
    with Learner(ANY_PORT) as learner:
        publish(learner, ROWS[:30], producer_id="old"), publish(learner, ROWS)
        with publisher(learner, producer_id="new") as sending:
            sending.send_samples(ROWS, bookmark=b"here")
        assert known_producers(learner.address, "pump") == [("old", 30, None), ("new", 200, b"here")]
        assert known_producers(learner.address, "other") == []


def test_with_keys_only_an_admin_may_change_a_stream(tmp_path):
    for name in ("learner", "client", "admin"):
        keys.generate(tmp_path, name)
    own, server = tmp_path / "learner.key_secret", tmp_path / "learner.key"
    client, admin = (("--key", tmp_path / f"{name}.key_secret", "--server-key", server) for name in ("client", "admin"))
    with Learner(ANY_PORT, key=own, allow=tmp_path / "client.key", admin=tmp_path / "admin.key") as learner:
        publish(learner, ROWS, keys=Keys(*client[1::2]))
        for words in (["set", "pump", "--forgetting", 0.9], ["reset", "pump", "--yes"], ["delete", "pump"]):
            with pytest.raises(Refused, match="--admin"):
                run(learner, *words, *client)
        run(learner, "export", "pump", tmp_path / "pump.npz", *client)
        assert listed(learner, *client)["pump"]["pairs"] == 199
        run(learner, "delete", "pump", "--yes", *admin)
        assert not listed(learner, *admin)
    with Learner(ANY_PORT, key=own, allow=tmp_path / "admin.key") as learner, pytest.raises(Refused, match="--admin"):
        run(learner, "delete", "pump", "--yes", *admin)
    with pytest.raises(InputError, match="--admin needs --key"):
        Learner(ANY_PORT, admin=tmp_path / "admin.key")


def test_on_a_fleet_the_list_and_the_error_cover_all_shards_and_a_change_goes_to_the_right_one(site, ipc, tmp_path):
    names, claim, front = [f"feeder {number}" for number in range(6)], Claim(tmp_path), site.socket(zmq.ROUTER)
    site.callback(claim.release)
    front.bind(ipc)
    fleet, done = SimpleNamespace(address=ipc), threading.Event()

    def shard(index, **options):
        return Learner(f"{ipc}{index}", _lease=Lease.take(claim.term, index, 2), **options)

    def direct():
        while not done.is_set():
            if front.poll(20):
                peer, content = front.recv_multipart()
                number = msgpack.unpackb(content).get("number", 0)
                front.send_multipart([peer, pong(number, True, Limits(), shards=[f"{ipc}0", f"{ipc}1"])])

    (directing := threading.Thread(target=direct)).start()
    site.callback(lambda: (done.set(), directing.join()))
    with shard(0), shard(1):
        for name in names:
            publish(fleet, ROWS, name)
    with pytest.raises(InputError, match="contradict 6 stored") as refusal:
        shard(0, settings={"forgetting": 0.99})
    with shard(0), shard(1):
        assert mend(fleet, refusal.value) == 6
        rows = listed(fleet)
    assert list(rows) == names
    assert {(row["pairs"], row["settings"]["forgetting"]) for row in rows.values()} == {(199, 0.99)}


def test_one_stream_that_cannot_be_loaded_holds_up_no_other_and_can_be_given_up(tmp_path):
    with Learner(ANY_PORT, state_dir=tmp_path) as learner:
        publish(learner, ROWS), publish(learner, ROWS, "other")
    newest = max(tmp_path.glob("pump-*.npz"))
    newest.unlink(), newest.mkdir()
    with Learner(ANY_PORT, state_dir=tmp_path) as learner, Feed(learner.address, ["alarm_state"]) as feed:
        assert publish(learner, ROWS, "other").pairs == 199
        (alarm,) = until(lambda: feed.poll(0.1))
        assert (alarm.body.kind, alarm.body.severity) == (
            "checkpoint",
            "critical",
        ) and newest.name in alarm.body.message
        assert listed(learner)["pump"]["state"] == "unreadable"
        with pytest.raises(Refused, match="cannot be loaded") as refusal:
            publish(learner, ROWS)
        mend(learner, refusal.value)
        assert publish(learner, ROWS).pairs == 199
        assert until(lambda: feed.poll(0.1))[0].news == ("cleared",)
