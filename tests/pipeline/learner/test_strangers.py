"""Keys, the allow-list, and addresses that other machines could reach."""

import errno
from pathlib import Path

import msgpack
import pytest
import zmq
from click.testing import CliRunner
from support.delivery import ANY_PORT, PATIENCE, RAW, assert_learned, current, noise, until
from zmq.auth.certs import create_certificates, load_certificate

from koopstream import Keys, Publisher, Refused
from koopstream.clients import keys
from pipeline import Learner
from pipeline.commands.keygen import keygen

ROWS = noise(50)


@pytest.fixture
def folder(tmp_path):
    result = CliRunner().invoke(keygen, ["learner", "client", "stranger", "--dir", tmp_path / "keys"])
    assert result.exit_code == 0
    return tmp_path / "keys"


def guarded(folder, address=ANY_PORT, **options):
    return Learner(address, key=folder / "learner.key_secret", allow=[folder / "client.key"], **options)


def holding(folder, own, server="learner"):
    return Keys(folder / f"{own}.key_secret", folder / f"{server}.key")


def publish(address, given):
    with Publisher(address, settings=RAW, keys=given, timeout=PATIENCE) as publisher:
        publisher.send_samples(ROWS)


def test_keygen_writes_files_that_only_their_owner_can_read_and_never_overwrites(folder):
    before = {path: path.read_text() for path in folder.iterdir()}
    assert len(before) == 6 and not any(path.stat().st_mode & 0o077 for path in (folder, *before))
    assert "secret" not in before[folder / "client.key"]
    with pytest.raises(ValueError, match="never overwritten"):
        keys.generate(folder, "client")
    with pytest.raises(ValueError, match="plain file name"):
        keys.generate(folder, "../client")
    assert {path: path.read_text() for path in folder.iterdir()} == before


@pytest.mark.parametrize(
    ("own", "server", "reason"),
    [
        ("stranger", "learner", "not on its allow-list"),
        (None, None, "it needs keys"),
        ("client", "stranger", "--server-key is probably not its key"),
    ],
)
def test_a_client_that_is_turned_away_is_told_why_and_the_allowed_one_is_served(folder, own, server, reason):
    wrong, right = own and holding(folder, own, server), holding(folder, "client")
    with guarded(folder) as learner:
        with pytest.raises(Refused, match=f"turned this client away: .*{reason}"):
            publish(learner.address, wrong)
        publish(learner.address, right)
        with pytest.raises(Refused, match=reason):
            current(learner.address, keys=wrong)
        assert_learned(current(learner.address, keys=right), ROWS)


def test_keys_against_a_learner_without_any(folder):
    with Learner(ANY_PORT) as learner, pytest.raises(Refused, match="it uses no keys"):
        publish(learner.address, holding(folder, "client"))


def test_the_allow_list_guards_the_mirror_too(folder, site):
    def listener(name):
        socket = site.socket(zmq.SUB, subscribe=b"")
        if name:
            socket.curve_publickey, socket.curve_secretkey = load_certificate(folder / f"{name}.key_secret")
            socket.curve_serverkey = load_certificate(folder / "learner.key")[0]
        events = socket.get_monitor_socket(zmq.EVENT_DISCONNECTED)
        site.callback(socket.disable_monitor)
        socket.connect(learner.pub_address)
        return socket, events

    with guarded(folder, pub=ANY_PORT) as learner:
        publish(learner.address, holding(folder, "client"))
        outsiders = [listener("stranger"), listener(None)]
        assert msgpack.unpackb(listener("client")[0].recv_multipart()[1])["pairs"] == 49
        for socket, events in outsiders:
            until(lambda events=events: events.poll(100))
            assert not socket.poll(0)


def test_a_folder_of_public_keys_is_an_allow_list(folder, tmp_path):
    with Learner(ANY_PORT, key=folder / "learner.key_secret", allow=folder) as learner:
        publish(learner.address, holding(folder, "stranger"))
    with pytest.raises(ValueError, match="no client could connect"):
        Learner(ANY_PORT, key=folder / "learner.key_secret", allow=tmp_path)
    with pytest.raises(ValueError, match="--key and --allow go together"):
        Learner(ANY_PORT, key=folder / "learner.key_secret")


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
def test_a_certificate_of_zeromqs_own_is_read_however_windows_saves_it(tmp_path, encoding):
    path = Path(create_certificates(tmp_path, "other")[1])
    expected = load_certificate(path)
    path.write_text(path.read_text(), encoding, newline="\r\n")
    assert keys.key_pair(path) == expected


def test_a_wrong_key_file_is_named(folder):
    with pytest.raises(ValueError, match=r"client\.key holds only a public key"):
        keys.key_pair(folder / "client.key")
    with pytest.raises(FileNotFoundError):
        keys.key_pair(folder / "missing")
    path, public = folder / "client.key_secret", keys.public_key(folder / "client.key")
    content = path.read_bytes()
    path.write_bytes(content.replace(public, keys.public_key(folder / "learner.key")))
    with pytest.raises(ValueError, match="do not belong together"):
        keys.key_pair(path)
    for broken in (b"", b"\xff" * 99, content.replace(public, public[1:]), content.replace(public, b"~" * 40)):
        path.write_bytes(broken)
        with pytest.raises(ValueError, match="is not a key file"):
            keys.key_pair(path)


@pytest.fixture
def binds(monkeypatch):
    """The TCP addresses that something tried to bind. None is ever bound."""
    tried, bind = [], zmq.Socket.bind

    def pretend(socket, address):
        if address.startswith("inproc"):
            return bind(socket, address)
        tried.append(address)
        raise zmq.ZMQError(errno.EADDRNOTAVAIL)

    monkeypatch.setattr(zmq.Socket, "bind", pretend)
    return tried


@pytest.mark.parametrize("host", ["*", "0.0.0.0", "[::]", "192.0.2.1", "eth0", "127.0.0.1.example"])
def test_an_address_beyond_loopback_needs_keys_or_insecure(binds, folder, host):
    address = f"tcp://{host}:*"
    for options in ({"address": address}, {"address": "inproc://learner", "pub": address}):
        with pytest.raises(ValueError, match=r"other machines can reach.*--insecure"):
            Learner(**options)
    assert not binds
    for start in (lambda: Learner(address, insecure=True), lambda: guarded(folder, address)):
        with pytest.raises(ValueError, match="cannot listen"):
            start()
    assert binds == [address, address]


def test_the_default_is_loopback(binds):
    with pytest.raises(ValueError, match="cannot listen"):
        Learner()
    assert binds == ["tcp://127.0.0.1:5757"]
