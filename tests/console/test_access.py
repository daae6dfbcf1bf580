"""The token, the Host and Origin checks, and TLS."""

import asyncio
import contextlib
import socket
import ssl

import aiohttp
import pytest
from support.certificates import certify
from support.programs import free_port, loopwright, loopwright_json

from loopwright._base.errors import InputError
from loopwright._base.helper_process import HelperProcess
from loopwright.console.access import listen_settings
from loopwright.console.connections import MOST_CONNECTIONS

TOKEN = "a-token-for-this-test"


@pytest.fixture
def state(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    for name in ("LOOPWRIGHT_TOKEN", "STATE_DIRECTORY"):
        monkeypatch.delenv(name, raising=False)
    return tmp_path / "loopwright"


def test_on_loopback_only_changes_need_the_token(console):
    assert console.api("status", token=False).status == 200
    for part, body in (("", {"ratio": 9}), ("/tuning", {"action": "abort"})):
        assert console.at("AIR", body, part, token=False).status == 401
        for wrong in (f"Bearer {console.token}x", "Bearer é", console.token):
            assert console.at("AIR", body, part, headers={"Authorization": wrong}).status == 401
    assert console.at("AIR", {"ratio": 9}, headers={"Content-Type": "text/plain"}).status == 415
    assert console.loop("AIR")["ratio"] != 9
    assert console.token_file.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    ("header", "value"),
    [
        ("Host", "other.example"),
        ("Host", "localhost.other.example"),
        ("Host", "other.example@localhost"),
        ("Origin", "http://other.example"),
        ("Origin", "http://127.0.0.1:1"),
        ("Origin", "null"),
    ],
)
def test_a_foreign_site_is_refused_even_with_the_token(console, header, value):
    assert console.request("/", headers={header: value}).status == 403
    assert console.at("AIR", {"ratio": 9}, headers={header: value}).status == 403


def test_the_page_is_served_under_a_strict_policy(console):
    site = f"localhost:{console.port}"
    page = console.request("/", headers={"Host": site, "Origin": f"http://{site}"})
    policy = page.headers["Content-Security-Policy"]
    assert page.status == 200 and "default-src 'none'" in policy and "unsafe" not in policy
    assert console.request("/vendor/../../tokens.py").status == 404


def test_idle_connections_give_way_to_new_ones(console):
    with contextlib.ExitStack() as stack:
        idle = []
        for count in range(MOST_CONNECTIONS + 50):
            idle.append(socket.create_connection(("127.0.0.1", console.port), timeout=30))
            stack.enter_context(idle[-1])
            if count % 20 == 0:  # no faster than they are accepted
                console.status()
        assert console.status()["loops"]
        assert idle[0].recv(1) == b""
        idle[-1].sendall(b"GET / HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n")
        assert idle[-1].recv(100).startswith(b"HTTP/1.1 ")


def test_a_malformed_request_is_not_logged(console):
    with socket.create_connection(("127.0.0.1", console.port), 30) as link:
        link.sendall(f"GET / HTTP/1.1\r\nAuthorization: Bearer {console.token}\0\r\n\r\n".encode())
        assert b" 400 " in link.recv(100)
    assert console.token not in console.output()


def test_beyond_loopback_reading_needs_the_token_too(state):
    listen = listen_settings(free_port(), "0.0.0.0")
    assert "unencrypted" in listen["greeting"]

    async def statuses():
        server = await HelperProcess.start("loopwright.console.server", replies=True)
        run = {"source": "", "period": 1, "shadow": False}
        run["loops"] = [{"name": "A", "setpoint_source": "local"}]
        # The same rules, on a socket that no other machine can reach.
        server.send(("hello", {"listen": listen | {"address": "127.0.0.1"}, **run}))
        found = []
        try:
            await server.receive()
            async with aiohttp.ClientSession(f"http://127.0.0.1:{listen['port']}") as session:
                for headers in ({}, {"Authorization": f"Bearer {listen['token']}"}):
                    for path in ("/", "/api/v1/status", "/metrics"):
                        async with session.get(path, headers=headers) as reply:
                            found.append(reply.status)
        finally:
            await server.close(30)
        return found, server.process.returncode

    assert asyncio.run(statuses()) == ([200, 401, 401, 200, 200, 200], 0)


def test_tls_with_a_token_from_the_environment(running, tmp_path):
    certify(tmp_path, "console", certify(tmp_path, "ca", authority=True))
    trust = ssl.create_default_context(cafile=tmp_path / "ca.pem")
    options = ("--tls-cert", "console.pem", "--tls-key", "console-key.pem", "--shadow")
    with running(tmp_path, *options, tls=trust, LOOPWRIGHT_TOKEN=TOKEN) as console:
        assert console.url.startswith("https://") and not console.token_file.exists()
        command = ("ctl", "set", "AIR", "--ratio", 1.5, "--url", console.url)
        assert "not trusted" in loopwright(*command, env=console.env, status=1).stderr
        done = loopwright_json(*command, "--ca", tmp_path / "ca.pem", env=console.env)
        assert done["ratio"] == 1.5
        assert "shadow" in console.at("TIC-101", {"autotune": True}).json["error"]


def test_a_port_in_use_is_explained(console, tmp_path):
    command = ("run", console.folder / "plant.yaml", "--shadow", "--console", console.port)
    done = loopwright(*command, "--duration", 1, env=console.env, cwd=tmp_path, status=2)
    assert "already in use" in done.stderr
    assert console.token_file.read_text().strip() == console.token


def test_where_the_token_comes_from(state, tmp_path, monkeypatch):
    first = listen_settings(8123)
    assert first["address"] == "127.0.0.1" and first["token"] not in first["greeting"]
    assert listen_settings(8123)["token"] == first["token"]
    (state / "console-8123.token").chmod(0o644)
    with pytest.raises(InputError, match="others may have read"):
        listen_settings(8123)
    demo = listen_settings(0, show_token=True)
    assert demo["port"] and demo["greeting"].endswith("{url}/#token=" + demo["token"])

    monkeypatch.setenv("LOOPWRIGHT_TOKEN", TOKEN)
    assert listen_settings(8123)["token"] == TOKEN
    assert TOKEN not in listen_settings(0, show_token=True)["greeting"]
    (tmp_path / "token").write_text(TOKEN.upper() + "\n")
    assert listen_settings(8123, token_file=tmp_path / "token")["token"] == TOKEN.upper()


def test_bad_options_are_explained(state, tmp_path):
    short = tmp_path / "short"
    short.write_text("secret")
    for options, cause in (
        ({"token_file": short}, "16 to 256"),
        ({"token_file": tmp_path / "none"}, "No such file"),
        ({"tls_cert": short}, "together"),
        ({"tls_cert": short, "tls_key": short}, "PEM certificate"),
        ({"host": "a..b"}, "not an address"),
    ):
        with pytest.raises(InputError, match=cause) as caught:
            listen_settings(0, **options)
        assert "secret" not in str(caught.value)
