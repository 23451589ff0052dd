"""`produce mqtt` against a real Mosquitto."""

import json
import logging
import subprocess

import numpy as np
import pytest
from click.testing import CliRunner
from support.delivery import assert_learned, current, noise, until
from support.mosquitto import Mosquitto, tool
from support.producing import running, sample_feed

from koopstream.clients.feed import Feed
from pipeline import Learner
from pipeline.cli import main
from producers.mqtt.address import Address
from producers.mqtt.running import Options, run

ROWS = noise(300, channels=2)
START = 1_700_000_000
SECRET = "correct horse"


@pytest.fixture
def subscriptions(caplog):
    """Waits until the producer has subscribed so many times."""
    caplog.set_level(logging.INFO, "producers")
    return lambda count: until(lambda: caplog.text.count("subscribed to") >= count)


def stamped(row, **values):
    return json.dumps({"time": START + row / 4, **(values or dict(zip("ab", ROWS[row], strict=True)))})


def relaying(address, ipc, **options):
    return running(run, address, Options(["plant/pump/#"], settle=0.3, **options), {"raw": True}, address=ipc)


def test_each_sample_is_learned_once_though_the_broker_is_killed(tmp_path, ipc, subscriptions, capsys):
    with Mosquitto(tmp_path) as broker, Learner(ipc), sample_feed(ipc) as received:
        with broker.publisher() as publish:
            publish("plant/pump", stamped(-1, a=5.0, b=5.0), retain=True)
        with relaying(Address("127.0.0.1", broker.port), ipc):
            subscriptions(1)
            with broker.publisher() as publish:
                for row in range(150):
                    publish("plant/pump", stamped(row))
                for junk in ("{broken", b"\xff\xfe", "hello", stamped(149), stamped(20)):
                    publish("plant/pump", junk)
                publish("plant/pump", stamped(150))
            current(ipc, pairs=149)
            broker.kill()
            broker.start()
            subscriptions(2)
            with broker.publisher() as publish:
                for row in range(200, 300):
                    publish("plant/pump", stamped(row))
            model = current(ipc, "pump", pairs=249)  # the last row comes although nothing follows it
        assert_learned(model, ROWS[:151], ROWS[200:])
        assert (model.channels, model.dt) == (("a", "b"), 0.25)
        assert received(251)[1].tolist() == [START + row / 4 for row in (*range(151), *range(200, 300))]
    counts = json.loads(capsys.readouterr().out)["source"]
    assert [counts[name] for name in ("retained", "bad_payloads", "duplicates", "reconnections")] == [1, 3, 2, 1]


def test_a_restarted_producer_keeps_its_channels_and_gets_what_the_broker_kept(tmp_path, ipc, subscriptions):
    with Mosquitto(tmp_path) as broker, Learner(ipc), broker.publisher() as publish, sample_feed(ipc) as received:
        with relaying(Address("127.0.0.1", broker.port), ipc):
            subscriptions(1)
            for row in range(50):
                publish("plant/pump/a", stamped(row, value=ROWS[row, 0]))
                publish("plant/pump/b", stamped(row, value=ROWS[row, 1]))
            received(49)
        for row in range(50, 100):
            publish("plant/pump/a", stamped(row, value=ROWS[row, 0]))
        with relaying(Address("127.0.0.1", broker.port), ipc):
            values, _ = received(100)
    np.testing.assert_allclose(values, np.where([[False, row >= 50] for row in range(100)], np.nan, ROWS[:100]))


def test_bare_numbers_take_the_time_of_their_arrival(tmp_path, ipc, subscriptions):
    with Mosquitto(tmp_path) as broker, Learner(ipc), broker.publisher() as publish, sample_feed(ipc) as received:
        with relaying(Address("127.0.0.1", broker.port), ipc, step=0.05) as producer:
            subscriptions(1)
            with Feed(ipc, ["status"]) as feed:

                def has_pairs():
                    publish("plant/pump/flow", "2.5")
                    publish("plant/pump/valve", "on")
                    return producer.done() or any(each.pairs >= 5 for each in feed.poll(0.01))

                until(has_pairs)
        values, times = received(6)
        assert current(ipc).channels == ("plant/pump/flow", "plant/pump/valve")
    np.testing.assert_allclose(np.nanmean(values, axis=0), [2.5, 1.0])
    assert times[0] > START


def test_tls_and_a_password(tmp_path, ipc, subscriptions, caplog, monkeypatch):
    certificate, key, passwords = (tmp_path / name for name in ("certificate.pem", "key.pem", "passwords"))
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 -subj /CN=broker"
    names = "-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate
    subprocess.run([tool("openssl"), *request.split(), *names], check=True, capture_output=True)
    subprocess.run([tool("mosquitto_passwd"), "-c", "-b", passwords, "pump", SECRET], check=True)
    (tmp_path / "secret").write_text(SECRET + "\n")
    monkeypatch.setenv("KOOPSTREAM_MQTT_PASSWORD", "wrong battery")

    def prepare(client):
        client.tls_set(certificate, certificate, key)
        client.username_pw_set("pump", SECRET)

    tls = f"certfile {certificate}", f"keyfile {key}", f"cafile {certificate}", "require_certificate true"
    trusted = ["--tls-ca", str(certificate), "--tls-cert", str(certificate), "--tls-key", str(key)]
    with Mosquitto(tmp_path, *tls, f"password_file {passwords}") as broker:
        url = f"mqtts://pump@127.0.0.1:{broker.port}"
        address = Address.of(
            url, password_file=tmp_path / "secret", tls_ca=certificate, tls_cert=certificate, tls_key=key
        )
        with Learner(ipc), relaying(address, ipc), broker.publisher(prepare) as publish:
            subscriptions(1)
            for row in range(20):
                publish("plant/pump", stamped(row))
            assert_learned(current(ipc, pairs=19), ROWS[:20])
        assert SECRET not in caplog.text + repr(address)
        for flags, reason in (([], "is not trusted"), (trusted, "has refused the connection")):
            result = CliRunner().invoke(main, ["produce", "mqtt", url, "--topic", "#", "--connect", ipc, *flags])
            assert result.exit_code == 1 and reason in result.stderr and "battery" not in result.output


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        (["mqtt://pump:battery@127.0.0.1:1"], "password in the URL"),
        (["mqtt://pump:battery"], "must be given as mqtt://"),
        (["http://127.0.0.1:1"], "must be given as mqtt://"),
        (["mqtt://127.0.0.1:1/plant"], "topics go in --topic"),
        (["mqtt://127.0.0.1:1", "--topic", "a/#/b"], "not a topic filter"),
        (["mqtt://127.0.0.1:1", "--resample", "nan"], "positive number"),
    ],
)
def test_a_bad_argument_is_explained_without_its_secret(arguments, reason, ipc):
    result = CliRunner().invoke(main, ["produce", "mqtt", *arguments, "--topic", "a", "--connect", ipc])
    assert result.exit_code and reason in result.stderr and "battery" not in result.output
