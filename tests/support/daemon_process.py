"""``pipeleak run`` as a process of its own, and a simulated rig behind Modbus for it to watch."""

import json
import signal
import subprocess
import sys
import threading
from pathlib import Path

import httpx

from estimators.monitor import Monitor
from service.simulation import LeakEvent, Plant, SensorFault, simulate
from service.simulation.live import LivePlant
from service.site import load_site
from service.site.calibration_file import calibration_path, write_calibration
from tests.support.loopback import wait_for
from tests.support.modbus import ModbusDevice, gm10
from tests.support.rig import write_rig

ROOT = Path(__file__).parents[2]
PATIENCE_S = 180
"""A first start compiles the kernels."""
RATE_HZ = 20


class DaemonProcess:
    """``prelude`` is Python that runs in the process first, to break something in it."""

    def __init__(self, sites, data_dir, *, prelude="", env=None):
        self.data_dir, self.lines, self.process = data_dir, [], None
        program = f"{prelude}\nimport sys, service.cli\nsys.exit(service.cli.main())"
        options = ["--data-dir", data_dir, "--http-port", "0", "--log-format", "json"]
        self._command, self._env = [sys.executable, "-c", program, "run", *sites, *options], env
        self.client = httpx.Client(timeout=PATIENCE_S, trust_env=False)

    def __enter__(self):
        return self.start()

    def __exit__(self, failure, *_):
        self.kill()
        self.client.close()
        if failure:
            print(*self.lines, sep="")

    def start(self):
        self.lines = []
        self.process = subprocess.Popen(
            self._command, cwd=ROOT, env=self._env, stderr=subprocess.PIPE, text=True
        )
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()
        return self

    def _read(self):
        with self.process.stderr as log:
            for line in log:
                self.lines.append(line)

    def ready(self):
        self.client.base_url = self.logged("Ready")["url"]
        token = (self.data_dir / "operator.token").read_text().strip()
        self.client.headers["Authorization"] = f"Bearer {token}"
        return self

    def logged(self, words):
        """The first record whose message holds these words, once there is one."""

        def found():
            ended = not self._reader.is_alive()
            records = [json.loads(line) for line in list(self.lines) if line.startswith("{")]
            record = next((record for record in records if words in record["message"]), None)
            assert record or not ended, "".join(self.lines)
            return record

        return wait_for(found, f"{words!r} in the log", PATIENCE_S)

    def kill(self):
        self.process.kill()
        self.process.wait()
        self._reader.join()

    def terminate(self):
        self.process.send_signal(signal.SIGTERM)
        status = self.process.wait(PATIENCE_S)
        self._reader.join()
        return status

    def get(self, path, **params):
        return self.client.get(f"/api/v1{path}", params=params).raise_for_status().json()

    def post(self, path, **body):
        response = self.client.post(f"/api/v1{path}", json={"reason": "because", **body})
        return response.raise_for_status().json()

    def wait(self, path, wanted=bool, **params):
        """What a route answers, once that is ``wanted``."""

        def answer():
            found = self.get(path, **params)
            return wanted(found) and [found]

        return wait_for(answer, f"the right answer from {path}", PATIENCE_S)[0]

    def watching(self, site="rig"):
        """Wait until the site would catch a leak."""
        return self.wait(f"/sites/{site}/status", lambda status: status["health"] == "normal")


def mqtt_table(broker):
    return f'[mqtt]\nhost = "127.0.0.1"\nport = {broker.port}\nkeepalive = "2 s"\n'


class LiveRig:
    """The rig in real time, behind a GM10's registers. ``path`` is its site file."""

    def __init__(self, directory, broker, name="rig", monitor='method = "gradient"', outputs=""):
        self.device = ModbusDevice(self._registers)
        source = (
            f'[[source]]\nid = "gm10"\ntype = "gm10"\nhost = "127.0.0.1"\n'
            f'port = {self.device.port}\nrate = "{RATE_HZ} Hz"\ntimeout = "0.5 s"\n'
        )
        tables = f"{source}\n{mqtt_table(broker)}\n{outputs}\n[monitor]\n{monitor}\n"
        self.path = write_rig(directory, name, tables, lambda at: f'channel = "{at + 1:04}"')
        self.site = load_site(self.path)
        self._live = LivePlant(Plant(self.site.network, RATE_HZ))
        self._lock = threading.Lock()

    def __enter__(self):
        self.device.__enter__()
        return self

    def __exit__(self, *failure):
        self.device.__exit__(*failure)

    def _registers(self):
        with self._lock:
            values = self._live.readings()
        return gm10(s.from_si(value) for s, value in zip(self.site.sensors, values, strict=True))

    def calibrate(self):
        """Write the calibration file, from this plant on an earlier day."""
        monitor = Monitor(self.site.network, self.site.settings)
        monitor.feed(simulate(self.site.network, 120, RATE_HZ, noise_seed=1)[0])
        write_calibration(calibration_path(self.site), self.site, monitor.state(), [])

    def open_leak(self, position_m=30.0):
        self._plan(lambda now_s: LeakEvent(now_s, "main", position_m, 0.08))

    def break_sensor(self, sensor):
        self._plan(lambda now_s: SensorFault(now_s, sensor, "open_loop"))

    def _plan(self, event_at):
        with self._lock:
            self._live.readings()
            self._live.plant.plan(event_at(self._live.plant.time_s))

    @property
    def leak_flow_m3s(self):
        with self._lock:
            return self._live.plant.truth.leaks[0].flow_m3s
