"""Open files, sockets, IPv6 and the durability of new folders."""

import os
import resource
import socket
from pathlib import Path

import msgpack
import pytest
import zmq
from support.delivery import ANY_PORT, PATIENCE, RAW, assert_learned, current, frame, noise, until

from koopstream import Publisher
from koopstream.clients import addresses, descriptors
from koopstream.clients.routes import Routes

ROWS = noise(40)


@pytest.mark.parametrize("transport", ["tcp", "ipc"])
def test_more_connections_than_open_files_stop_neither_the_learner_nor_its_checkpoints(
    commands, site, ipc, tmp_path, transport
):
    def limit():
        resource.setrlimit(resource.RLIMIT_NOFILE, (256, 512))

    descriptors.raise_limit()
    bind = ipc if transport == "ipc" else ANY_PORT
    learner, address = commands.learner("--state-dir", tmp_path, bind=bind, preexec_fn=limit)
    assert resource.prlimit(learner.process.pid, resource.RLIMIT_NOFILE) == (512, 512)
    with Publisher(address, settings=RAW, timeout=PATIENCE) as publisher:
        publisher.send_samples(ROWS[:20])
        publisher.flush()
        crowd = []
        for number in range(540):
            crowd.append(client := site.socket(zmq.DEALER, reconnect_ivl=2000))
            client.connect(address)
            if number % 30 == 0:
                client.send(frame("ping"))
                until(lambda client=client: client.poll(10) or "turned a client away" in learner.log)
        learner.says("limit of 512 open files")
        publisher.send_samples(ROWS[20:])
    for client in crowd:
        client.close(0)
    assert_learned(current(address), ROWS)
    assert "cannot write" not in learner.log and learner.process.poll() is None


def test_a_client_follows_a_fleet_of_more_shards_than_a_default_context_has_sockets_for(site, ipc):
    shards = [f"{ipc}{index}" for index in range(400)]
    front = site.socket(zmq.ROUTER)
    front.bind(ipc)
    routes = Routes(ipc, None, None)
    site.callback(routes.close)
    routes.receive()
    peer, ping = front.recv_multipart()
    fields = {"number": msgpack.unpackb(ping)["number"], "known": True, "max_bytes": 1, "refused": 0}
    front.send_multipart([peer, frame("pong", shards=shards, **fields)])
    until(lambda: routes.receive() is None or len(routes.links) > 1)
    assert [link and link.address for link in routes.links] == shards


@pytest.mark.parametrize(
    ("families", "needed"),
    [([socket.AF_INET6], True), ([socket.AF_INET6, socket.AF_INET], False), ([socket.AF_INET], False)],
)
def test_ipv6_is_switched_on_for_a_host_name_that_has_no_other_address(monkeypatch, families, needed):
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: [(family, 0, 0, "", ()) for family in families])
    assert addresses.needs_ipv6("tcp://learner.example:5757") is needed
    assert addresses.needs_ipv6("tcp://[::1]:5757") and not addresses.needs_ipv6("ipc://learner")


def test_each_new_folder_on_the_way_to_the_state_is_made_durable_in_its_parent(site, tmp_path, monkeypatch):
    synced, fsync = set(), os.fsync
    monkeypatch.setattr(os, "fsync", lambda each: synced.add(Path(os.readlink(f"/proc/self/fd/{each}"))) or fsync(each))
    with site.learner(state_dir=tmp_path / "new" / "state"):
        assert {tmp_path, tmp_path / "new", tmp_path / "new" / "state"} <= synced
