"""The daemon's notifications, through Apprise to a real mail server and a webhook."""

import io
import logging

import pytest

from service.cli import main
from service.errors import InputError
from service.outputs import site_outputs
from service.outputs.notifications import notifier
from service.site import load_site
from tests.support.daemon_in_process import Line, running, until
from tests.support.loopback import HeldPort
from tests.support.mqtt_site import mqtt_table
from tests.support.recipients import SECRET
from tests.support.rig import rig, write_rig

GRADIENT = '[monitor]\nmethod = "gradient"\n'


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setattr(notifier, "FIRST_RETRY_S", 0.05)
    monkeypatch.setattr("service.outputs.notifications.schedule.GATHER_S", 0.05)
    monkeypatch.setattr("service.monitoring.site_runner.TICK_S", 0.05)


@pytest.fixture
def log(caplog):
    """What the daemon's own handler would get; caplog also listens to loggers that it does not."""
    caplog.set_level("DEBUG")
    handler = logging.StreamHandler(io.StringIO())
    logging.getLogger().addHandler(handler)
    yield handler.stream
    logging.getLogger().removeHandler(handler)


def active(session):
    alarms = session.daemon.fleet.runners["rig"].book.open.values()
    return {alarm.kind: alarm for alarm in alarms if alarm.active}


async def test_a_leak_outlasts_a_dead_mail_server_and_a_restart(tmp_path, mail, hook, log):
    page = '[http]\nurl = "https://leaks.plant.test/"\n'
    tables = mail.table(tmp_path, "duty") + hook.table(tmp_path, "chat") + page + GRADIENT
    line = Line(rig(tmp_path, tables=tables))
    mail.stop()
    async with running([line]) as session:
        await session.arm()
        leak = await session.located_leak()
        located = await until(lambda: hook.first("located"))
        # The hook has a message before the daemon has its answer.
        _, chat = session.daemon.fleet.runners["rig"].links.outputs.notifiers
        await until(lambda: not chat.owed)
        metrics = (await session.client.get("/metrics")).text
    assert 'pipeleak_notifications_owed{site="rig"} 1.0' in metrics
    assert "m from inlet (95 %" in located.body and "openstreetmap.org/?mlat=50.0" in located.body
    assert "https://leaks.plant.test/#/sites/rig" in located.body
    mail.start()
    async with running([line]) as session:
        late = await until(lambda: mail.first("LEAK raised, located"))
        assert leak["id"] in late.body and "No one has acknowledged it" in late.body
        await session.post(f"/alarms/{leak['id']}/repair", reason="<b>clamp</b>\nBcc: x@plant.test")
        repaired = await until(lambda: hook.first("repaired") and mail.first("repaired"))
    assert "<b>clamp</b> Bcc: x@plant.test" in repaired.body
    assert {each.get_content_type() for each in mail.mails} == {"text/plain"}
    assert len(set(hook.received)) == len(hook.received), "a restart repeats nothing"
    assert "duty: cannot be notified: the connection is refused" in log.getvalue()
    stored = b"".join(path.read_bytes() for path in (tmp_path / "pipeleak-data").glob("*.*"))
    assert SECRET not in log.getvalue() and SECRET.encode() not in stored


async def test_a_dead_broker_and_a_refusing_recipient_are_alarms_for_the_others(
    tmp_path, mail, hook, broker, monkeypatch, log
):
    monkeypatch.setattr(site_outputs, "ALARM_AFTER_S", 0.2)
    monkeypatch.setattr(site_outputs, "STEADY_AFTER_S", 0.2)
    tables = mail.table(tmp_path, "duty") + hook.table(tmp_path, "chat") + mqtt_table(broker.port)
    hook.status = 403
    broker.stop()
    async with running([Line(rig(tmp_path, tables=tables))]) as session:
        assert "check host and port" in (await until(lambda: mail.first("broker unreachable"))).body
        failed = await until(lambda: mail.first("notification failed"))
        assert "chat: cannot be notified: the server refuses the user" in failed.body
        hook.status = 200
        broker.start()
        await until(lambda: not active(session))
        await until(lambda: hook.received)
    assert SECRET not in log.getvalue() + failed.body


async def test_a_reload_takes_a_new_address_and_tells_a_new_recipient(tmp_path, mail, hook):
    wrong, closed = hook.table(tmp_path, "duty"), HeldPort()
    (tmp_path / "duty.url").write_text(f"json://127.0.0.1:{closed.number}")
    async with running([Line(rig(tmp_path, tables=wrong))]) as session:
        await session.post("/sites/rig/recalibrate")
        tables = hook.table(tmp_path, "duty") + mail.table(tmp_path, "manager")
        await session.daemon.reload(lambda: [rig(tmp_path, tables=tables)])
        await until(lambda: hook.first("calibration") and mail.first("calibration"))
    closed.release()


def test_check_sends_a_test_only_when_asked(tmp_path, mail, hook, capsys):
    tables = mail.table(tmp_path, "duty", 'after = "10 min"') + hook.table(tmp_path, "chat")
    path = str(write_rig(tmp_path, tables=tables))
    assert main(["check", path]) == 0
    assert "nothing was sent to duty, chat" in capsys.readouterr().out
    assert (mail.received, hook.requests) == ([], 0)
    hook.status = 404
    assert main(["check", path, "--notify"]) == 1
    said = capsys.readouterr().out
    assert "test message for duty was accepted" in said and SECRET not in said
    assert "'chat': the server answers with HTTP status 404" in said
    assert "unacknowledged for 10 min" in mail.first("test of notifications").body


@pytest.mark.parametrize("url", ["nosuch://{0}", "{0}", "json://127.0.0.1/{0}, json://127.0.0.1/b"])
def test_check_names_an_address_that_cannot_be_used_without_showing_it(tmp_path, url, capsys):
    (tmp_path / "url").write_text(url.format(SECRET))
    path = write_rig(tmp_path, tables='[[notify]]\nid = "duty"\nurl = { file = "url" }')
    assert main(["check", str(path)]) == 1
    said = "".join(capsys.readouterr())
    assert "must hold one address that Apprise knows" in said and SECRET not in said


@pytest.mark.parametrize(
    ("tables", "said"),
    [
        (f'[[notify]]\nid = "a"\nurl = "json://127.0.0.1/{SECRET}"', "never written in the site"),
        ('[[notify]]\nid = "a"\nurl = { env = "A" }\n' * 2, "another recipient has this id"),
        ('[modbus_output]\nhost = "0.0.0.0"', "list the clients"),
        ('[modbus_output]\nallow = ["plc.plant.test"]', "neither an address nor a network"),
        ("[modbus_output]\nallow = []", "would let no one in"),
        ('[opcua_output]\nhost = "0.0.0.0"', "takes encryption and a user"),
        ('[opcua_output]\nusername = "scada"', "a user needs a password"),
        ('[http]\nurl = "leaks.plant.test"', "give the page's address alone"),
    ],
)
def test_a_mistake_in_an_outputs_table(tmp_path, tables, said):
    with pytest.raises(InputError, match=said) as raised:
        load_site(write_rig(tmp_path, tables=tables))
    assert SECRET not in str(raised.value)
