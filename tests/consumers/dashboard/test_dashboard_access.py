import asyncio
import socket

import pytest

from consumers.dashboard.access import Access

PATHS = ["/", "/static/main.js", "/plotly.js", "/events", "/model?stream=pump", "/metrics"]


def statuses(visit, access, paths, **headers):
    async def scenario(client):
        found = []
        for path in paths:
            async with client.get(path, headers=headers, allow_redirects=False) as response:
                found.append(response.status)
        return found

    return visit(scenario, access)


@pytest.mark.parametrize("host", ["localhost", "LocalHost:8757", "127.0.0.1:9", "127.0.0.2", "[::1]:8757"])
def test_loopback_names_are_answered_under_any_port(host):
    assert Access("127.0.0.1").answers_to(host)


@pytest.mark.parametrize(
    "host",
    ["", "other.example", "localhost.example", "127.0.0.1.example", "localhost@other.example", "192.0.2.1", "[::1"],
)
def test_other_names_are_not(host):
    assert not Access("127.0.0.1").answers_to(host)


def test_a_foreign_host_header_is_refused_on_every_path_even_with_the_token(visit):
    paths = [*PATHS, "/healthz"]
    access = Access("127.0.0.1", "sesame")
    assert statuses(visit, access, paths, Host="other.example", Authorization="Bearer sesame") == [403] * len(paths)


def test_beyond_loopback_it_answers_to_addresses_and_to_its_own_names_only():
    access = Access("0.0.0.0", "sesame", ["Plant.example:443"])
    assert all(map(access.answers_to, ["192.0.2.1:8757", "[2001:db8::1]", "plant.example", socket.gethostname()]))
    assert not access.answers_to("other.example")


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "192.0.2.1", "plant.example"])
@pytest.mark.parametrize("token", [None, "", " "])
def test_beyond_loopback_needs_a_token(host, token):
    with pytest.raises(ValueError, match="needs a token"):
        Access(host, token)


def test_a_url_is_no_host_name():
    with pytest.raises(ValueError, match="--allow-host"):
        Access("127.0.0.1", names=["https://plant.example/"])


@pytest.mark.parametrize("offered", ["", "Bearer", "Bearer sesam", "Bearer sésame", "Basic sesame"])
def test_without_the_token_only_the_health_check_answers(visit, offered):
    paths = [*PATHS, "/?token=wrong", "/healthz"]
    assert statuses(visit, Access("0.0.0.0", "sesame"), paths, Authorization=offered) == [401] * 7 + [200]


def test_a_program_gives_the_token_as_a_header(visit):
    assert statuses(visit, Access("0.0.0.0", "sesame"), ["/metrics"], Authorization="Bearer sesame") == [200]


def test_a_browser_gives_the_token_once_and_it_leaves_the_address(visit):
    async def scenario(client):
        page = await client.get("/", params={"token": "open sésame;"})
        (cookie,) = page.history[0].cookies.values()
        assert (page.status, page.url.query_string) == (200, "")
        assert cookie["httponly"] and "open" not in cookie.value
        assert (await client.get("/metrics")).status == 200

    visit(scenario, Access("0.0.0.0", "open sésame;"))


@pytest.mark.parametrize(("path", "status"), [("/healthz", b"200"), ("/metrics", b"403"), ("/", b"403")])
def test_only_the_health_check_answers_a_probe_with_no_host_header(visit, path, status):
    async def scenario(client):
        reader, writer = await asyncio.open_connection(client.host, client.port)
        writer.write(f"GET {path} HTTP/1.0\r\n\r\n".encode())
        answer = await reader.read()
        writer.close()
        return answer.split()[1]

    assert visit(scenario) == status


@pytest.mark.parametrize("size", [8192, 30_000])
def test_other_programs_long_cookies_are_accepted(visit, size):
    assert statuses(visit, Access("127.0.0.1"), ["/", "/metrics"], Cookie=f"other={'x' * size}") == [200, 200]
