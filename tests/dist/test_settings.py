"""The cookie's sources, node names, and settings that cannot work."""

import socket

import pytest

from bridge import ConfigError, Limits, Network, Node, Tls
from bridge.dist.cookie import find_cookie
from bridge.dist.settings import node_name


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr("sys.platform", "linux")
    for name in ("DDBRIDGE_COOKIE", "RELEASE_COOKIE", "XDG_CONFIG_HOME"):
        monkeypatch.delenv(name, raising=False)
    return tmp_path


def test_each_source_of_the_cookie_outranks_the_one_before(home, monkeypatch):
    with pytest.raises(ConfigError, match="no cookie found"):
        find_cookie()
    assert list(home.iterdir()) == []
    (home / ".config/erlang").mkdir(parents=True)
    (home / ".config/erlang/.erlang.cookie").write_text("config")
    assert find_cookie() == "config"
    (home / ".erlang.cookie").write_text("home \r\n\n")
    assert find_cookie() == "home "
    for name in ("RELEASE_COOKIE", "DDBRIDGE_COOKIE"):
        monkeypatch.setenv(name, name.lower())
        assert find_cookie() == name.lower()
    (home / "file").write_text("file\n")
    assert find_cookie(file=home / "file") == "file"
    assert find_cookie("given", home / "file") == "given"


def test_an_unusable_cookie_is_refused_without_being_shown(home):
    (home / "two").write_text("hush\nmore")
    for arguments in ({"file": home / "two"}, {"file": home / "none"}, {"file": home}, {"cookie": "hush€"}):
        with pytest.raises(ConfigError) as caught:
            find_cookie(**arguments)
        assert "hush" not in str(caught.value)
    with pytest.raises(ConfigError):
        find_cookie("")


def test_a_bare_name_is_on_this_host():
    assert node_name("py") == f"py@{socket.gethostname().partition('.')[0]}"


@pytest.mark.parametrize("name", ["", "@host", "a@", "a@b@c", "a b@c", "a@b\n", "a" * 255 + "@b"], ids=len)
def test_a_malformed_name_is_refused(name):
    with pytest.raises(ConfigError, match="no node name"):
        Node(name, "cookie")


def test_impossible_settings_are_refused_at_once(tmp_path):
    with pytest.raises(ConfigError, match="the limit handshakes"):
        Limits(handshakes=0)
    with pytest.raises(ConfigError, match="70000 is no port"):
        Network(peer_ports={"a@b": 70000})
    with pytest.raises(ConfigError, match="probe delay"):
        Node("a@b", "cookie", probe_delay=float("nan"))
    with pytest.raises(ConfigError, match=r"cannot use the TLS file .*ca\.pem: No such file"):
        Tls(ca=tmp_path / "ca.pem", cert=tmp_path / "cert.pem").context(server=True)
