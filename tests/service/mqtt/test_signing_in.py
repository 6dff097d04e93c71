"""TLS, passwords and client certificates, and what the probe says when they are wrong."""

import time

import paho.mqtt.client as paho
import pytest
import trustme

from service.errors import InputError
from service.outputs.mqtt import probe
from tests.support.loopback import HeldPort
from tests.support.mosquitto import Mosquitto
from tests.support.mqtt_site import mqtt_table, publishing
from tests.support.wiring import wired_site

SECRET = "s3cret wörd"
TRUST = 'ca_certificate = "ca.pem"\n'
USER = 'username = "plant"\npassword = { file = "password" }\n'
CERTIFICATE = 'certificate = "client.pem"\nkey = "client.key"\n'


@pytest.fixture(scope="module")
def brokers(tmp_path_factory):
    folder = tmp_path_factory.mktemp("brokers")
    with (
        Mosquitto(folder, tls="server", users={"plant": SECRET}) as by_password,
        Mosquitto(folder, tls="mutual") as by_certificate,
    ):
        for broker in (by_password, by_certificate):
            (broker.folder / "password").write_text(SECRET + "\n", encoding="utf-8")
            (broker.folder / "wrong").write_text("not " + SECRET, encoding="utf-8")
            trustme.CA().cert_pem.write_to_path(broker.folder / "other.pem")
        yield {"password": by_password, "certificate": by_certificate}


def site_at(broker, keys):
    return wired_site(broker.folder, mqtt_table(broker.guarded_port, keys))


@pytest.mark.parametrize(("by", "keys"), [("password", USER), ("certificate", CERTIFICATE)])
async def test_alarms_go_over_tls(brokers, by, keys, caplog):
    caplog.set_level("DEBUG")
    site = site_at(brokers[by], TRUST + keys)
    with brokers[by].subscriber("pipeleak/#") as heard:
        async with publishing(site, backlog=1) as running:
            await heard.until(lambda m: m.topic == "pipeleak/line/alarm")
            assert await probe(site) is None
            assert running.link.connected
        await heard.until(lambda m: m.json.get("online") is False)
    assert SECRET not in caplog.text + repr(site) + repr(vars(running.publisher._connector))


@pytest.mark.parametrize(
    ("by", "keys", "said"),
    [
        ("password", TRUST, "check username"),
        ("password", TRUST + USER.replace('"password"', '"wrong"'), "check username"),
        ("password", TRUST.replace("ca.pem", "other.pem") + USER, "is not trusted"),
        ("password", "tls = true\n" + USER, "is not trusted"),
        ("password", USER, "whether it needs TLS"),
        ("certificate", TRUST, "the client's certificate"),
    ],
)
async def test_the_probe_names_the_mistake(brokers, by, keys, said):
    problem = await probe(site_at(brokers[by], keys))
    assert said in problem
    assert SECRET not in problem


async def test_a_refusal_is_named_even_if_it_overtakes_the_connecting_thread(brokers, monkeypatch):
    connect = paho.Client.connect

    def connect_and_lag(*arguments, **options):
        connect(*arguments, **options)
        time.sleep(0.5)

    monkeypatch.setattr(paho.Client, "connect", connect_and_lag)
    assert "check username" in await probe(site_at(brokers["password"], TRUST))


async def test_the_probe_names_a_wrong_port_or_host_name(brokers, tmp_path):
    broker = brokers["password"]
    plain = wired_site(broker.folder, mqtt_table(broker.port, TRUST))
    assert "TLS with" in await probe(plain)
    misnamed = mqtt_table(broker.guarded_port, TRUST + USER).replace("127.0.0.1", "localhost")
    assert "the name in the certificate" in await probe(wired_site(broker.folder, misnamed))
    closed = HeldPort()
    assert "check host and port" in await probe(wired_site(tmp_path, mqtt_table(closed.number)))
    closed.release()


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ('ca_certificate = "absent.pem"', r"\[mqtt\], ca_certificate: cannot read .*absent"),
        ('ca_certificate = "password"', "holds no certificate"),
        (TRUST + CERTIFICATE.replace("client.key", "server.key"), "belong together"),
        (USER.replace('"password"', '"absent"'), "cannot read"),
    ],
)
async def test_files_that_cannot_be_used_are_refused_before_connecting(brokers, keys, said):
    with pytest.raises(InputError, match=said):
        await probe(site_at(brokers["certificate"], keys))
