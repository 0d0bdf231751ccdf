"""The etcd client against real clusters: credentials, errors and compaction."""

import os
import threading
import time
import traceback
from contextlib import ExitStack
from urllib.parse import quote

import pytest

from controller.journal import Journal
from controller.state.etcd import LEASE_S, Deposed, Etcd
from emulation.system.tools import wait_for
from telcocdn.errors import InputError, RunError
from tests.support.certificates import Authority
from tests.support.etcd import EtcdCluster, encoded
from tests.support.ports import free_port

PREFIX = "/ours"
PASSWORD = "secret: @/#?%é"
SMALL_QUOTA = "--quota-backend-bytes=1000000", "--backend-batch-limit=10"


@pytest.fixture(autouse=True)
def _no_settings_from_the_shell(monkeypatch):
    for name in "USER", "PASSWORD", "CACERT", "CERT", "KEY":
        monkeypatch.delenv(f"ETCDCTL_{name}", raising=False)


@pytest.fixture
def start(etcd, tmp_path):
    with ExitStack() as stack:

        def start(*options, **settings):
            cluster = stack.enter_context(EtcdCluster(tmp_path, *options, **settings))
            cluster.start()
            return cluster

        yield start


def as_ann(url, password=PASSWORD):
    return url.replace("//", f"//ann:{quote(password, safe='')}@")


def leader(*urls):
    etcd = Etcd(urls, PREFIX)
    assert etcd.campaign()
    return etcd


def check_storage(etcd):
    etcd.put("blob", data := os.urandom(100))
    assert etcd.get("blob") == data
    etcd.remove("blob")
    assert etcd.get("blob") is None


def failure(action, kind=RunError):
    """Return an error's text, after checking that not even its traceback has the password."""
    with pytest.raises(kind) as caught:
        action()
    assert "secret" not in "".join(traceback.format_exception(caught.value))
    return str(caught.value)


def test_a_user_with_only_our_prefix_logs_in_by_url_or_environment(start, monkeypatch):
    cluster = start()
    cluster.secure("ann", PASSWORD, PREFIX)
    [url] = cluster.urls
    for urls, environment in [
        ([as_ann(url)], {}),
        ([as_ann(url)], {"USER": "another:user"}),
        ([url, as_ann(url)], {}),
        ([url.replace("//", "//ann@")], {"PASSWORD": PASSWORD}),
        ([url], {"USER": f"ann:{PASSWORD}"}),
        ([url], {"USER": "ann", "PASSWORD": PASSWORD}),
    ]:
        with monkeypatch.context() as patch:
            for name, value in environment.items():
                patch.setenv(f"ETCDCTL_{name}", value)
            etcd = leader(*urls)
        check_storage(etcd)
        etcd.resign()
        assert not etcd.is_led()
        failure(lambda etcd=etcd: etcd.put("blob", b""), Deposed)


def test_refusals_are_shown_with_their_cures(start):
    cluster = start()
    cluster.secure("ann", PASSWORD, PREFIX)
    [url] = cluster.urls
    assert "user name is empty; set ETCDCTL_USER" in failure(Etcd([url], PREFIX).campaign)
    elsewhere = Etcd([as_ann(url)], "/theirs")
    assert f"etcd at {url}: permission denied; the user needs" in failure(elsewhere.campaign)

    mistaken = Etcd([as_ann(url, "old-secret")], PREFIX)
    assert "invalid user ID or password; correct" in failure(mistaken.campaign)
    cluster.ask("auth/user/changepw", name="ann", password="old-secret")
    failure(mistaken.campaign)  # It does not try again at once.


def test_tokens_are_renewed_whatever_became_of_them(start):
    cluster = start()
    etcd = leader(as_ann(cluster.urls[0]))
    check_storage(etcd)
    cluster.secure("ann", PASSWORD, PREFIX)
    check_storage(etcd)
    cluster.ask("auth/user/changepw", name="ann", password=PASSWORD)  # This revokes her tokens.
    check_storage(etcd)
    cluster.ask("auth/role/add", name="unrelated")
    check_storage(etcd)
    cluster.kill()
    cluster.start()
    check_storage(etcd)
    cluster.ask("auth/disable")
    check_storage(etcd)


@pytest.mark.thorough
def test_a_leader_outlasts_its_tokens_and_a_member(start):
    cluster = start("--auth-token-ttl=1", members=3)
    cluster.secure("ann", PASSWORD, PREFIX)
    etcd, deposed = leader(*map(as_ann, cluster.urls)), threading.Event()
    etcd.hold(Journal(), deposed.set)
    cluster.kill(0)
    assert not deposed.wait(LEASE_S + 1)
    check_storage(etcd)
    etcd.resign()
    assert deposed.wait(LEASE_S)


@pytest.mark.thorough
def test_a_signed_token_is_renewed_when_it_expires(start, tmp_path):
    _, key = Authority(tmp_path).issue("tokens", key_type="rsa")
    cluster = start(f"--auth-token=jwt,priv-key={key},sign-method=RS256,ttl=1s")
    cluster.secure("ann", PASSWORD, PREFIX)
    etcd = leader(as_ann(cluster.urls[0]))
    time.sleep(2.1)  # A token's expiry is in whole seconds.
    check_storage(etcd)


def test_client_certificates(start, tmp_path, monkeypatch):
    authority = Authority(tmp_path)
    certificate, key = map(str, authority.issue("etcd"))
    files = f"--cert-file={certificate}", f"--key-file={key}", f"--trusted-ca-file={authority.path}"
    client = {"verify": str(authority.path), "cert": (certificate, key)}
    [url] = start(*files, "--client-cert-auth", client=client).urls

    monkeypatch.setenv("ETCDCTL_CACERT", "")
    assert "give its authority with ETCDCTL_CACERT" in failure(Etcd([url], PREFIX).campaign)
    monkeypatch.setenv("ETCDCTL_CACERT", str(tmp_path / "absent"))
    assert "absent is missing" in failure(lambda: Etcd([url], PREFIX), InputError)
    monkeypatch.setenv("ETCDCTL_CACERT", str(authority.path))
    failure(Etcd([url], PREFIX).campaign)
    monkeypatch.setenv("ETCDCTL_CERT", certificate)
    monkeypatch.setenv("ETCDCTL_KEY", key)
    check_storage(leader(url))


def test_a_proxy_that_asks_for_the_password_gets_it(start, nginx, tmp_path):
    (users := tmp_path / "users").write_text("ann:{PLAIN}secret\n")
    guard = f"auth_basic etcd; auth_basic_user_file {users}; proxy_set_header Authorization '';"
    with nginx(tmp_path, f"{guard} location / {{ proxy_pass {start().urls[0]}; }}") as proxy:
        check_storage(leader(as_ann(proxy.url, "secret")))
        assert "HTTP 401, Unauthorized" in failure(Etcd([proxy.url], PREFIX).campaign)


def test_each_member_that_fails_is_named_with_its_cause(nginx, tmp_path):
    closed = f"http://127.0.0.1:{free_port()}"
    with nginx(tmp_path, "return 200 '{}';") as other:
        secure = other.url.replace("http", "https")
        text = failure(Etcd([*map(as_ann, [closed, other.url, secure])], PREFIX).campaign)
    assert f"etcd at {closed}: the connection was refused" in text
    assert f"etcd at {other.url}: the answer is not etcd's" in text
    assert f"etcd at {secure}: it does not speak TLS" in text


@pytest.mark.parametrize(
    "url",
    [
        "ann:secret@127.0.0.1:2379",
        "http://ann:secret",
        "http://ann:secret%40127.0.0.1:2379",
        "http://ann:secret#@127.0.0.1:2379",
        "http://ann:1/secret@127.0.0.1:2379",
        "http://ann:[secret]@127.0.0.1:2379",
        "http://ann:secret@127.0.0.1:port",
    ],
)
def test_a_malformed_url_is_not_quoted(url):
    text = failure(lambda: Etcd(["http://127.0.0.1:2379", url], PREFIX), InputError)
    assert text.startswith("URL 2 is not a server's URL")


def test_a_blob_may_exceed_the_largest_request(start):
    etcd = leader(*start().urls)
    etcd.put("blob", data := os.urandom(2_500_000))
    assert etcd.get("blob") == data


def write_and_resign(url, kilobytes, journal=None):
    etcd = leader(url)
    if journal:
        etcd.hold(journal, lambda: None)
    for _ in range(kilobytes // 10):
        etcd.put("blob", os.urandom(10_000))
    etcd.resign()


def test_leaders_that_each_write_little_do_not_fill_the_quota_together(start):
    cluster = start(*SMALL_QUOTA)
    cluster.secure("ann", PASSWORD, PREFIX)
    for _ in range(50):
        write_and_resign(as_ann(cluster.urls[0]), 30)
    assert "alarms" not in cluster.ask("maintenance/alarm")


def test_the_history_of_others_stays_while_there_is_room(start):
    cluster, key = start(), encoded("/theirs")
    first = cluster.ask("kv/put", key=key, value=encoded("old"))["header"]["revision"]
    cluster.ask("kv/put", key=key, value=encoded("new"))
    write_and_resign(cluster.urls[0], 500)
    assert cluster.ask("kv/range", key=key, revision=first)["kvs"][0]["value"] == encoded("old")


def test_another_programs_compaction_is_not_overtaken(start):
    """As Kubernetes does, it compacts in each round up to the revision of the round before."""
    cluster, journal = start(*SMALL_QUOTA), Journal()
    kept = 1
    for _ in range(15):
        write_and_resign(cluster.urls[0], 10, journal)
        latest = cluster.ask("kv/range", key=encoded("/theirs"), revision=kept)["header"]
        assert "error" not in cluster.ask("kv/compaction", revision=kept)
        kept = latest["revision"]
    assert not [error for error in journal.errors if "compact" in error.text]


def test_a_user_who_may_not_compact_is_told_and_can_cure_a_full_etcd(start, nginx, tmp_path):
    cluster, journal = start(*SMALL_QUOTA), Journal()
    # etcd 3.4 lets every user compact.
    denial = """return 403 '{"message": "etcdserver: permission denied", "code": 7}';"""
    routes = f"location /v3/kv/compaction {{ {denial} }} "
    routes += f"location / {{ proxy_pass {cluster.urls[0]}; }}"
    with nginx(tmp_path, routes) as proxy:
        etcd = leader(proxy.url)
        etcd.hold(journal, lambda: None)
        text = failure(lambda: [etcd.put("blob", os.urandom(50_000)) for _ in range(100)])
        assert "database space exceeded; to end this NOSPACE alarm, run `etcdctl compact" in text
        [error] = journal.errors
        assert "cannot compact etcd's history: permission denied; unless" in error.text

        alarms = wait_for("the alarm", lambda: cluster.ask("maintenance/alarm").get("alarms"))
        revision = cluster.ask("maintenance/status")["header"]["revision"]
        cluster.ask("kv/compaction", revision=revision, physical=True)
        cluster.ask("maintenance/defragment")
        cluster.ask("maintenance/alarm", action="DEACTIVATE", **alarms[0])
        check_storage(etcd)
        etcd.resign()
