"""A stand-in for a Yokogawa recorder's command port, written from the manual IM 04L51B01-17EN.

It shares no code with the driver. It checks the driver against that manual, not against a device.
"""

import socket
import socketserver
import struct
import threading
import time
from contextlib import suppress
from datetime import UTC, datetime

from tests.support.loopback import HeldPort

ORDER = "0123456AC"


class Recorder:
    """``scan(position)`` gives each channel's value, or its value and status, by name.

    It scans every ``interval_s`` from its start, also while it is stopped. ``clock_s(position)`` is
    how far its clock is off, and it shows summer time from position ``summer_from``.
    """

    def __init__(self, scan, interval_s=0.02, *, login=None, fifo=True):
        self._scan, self._interval_s = scan, interval_s
        self._login, self._has_fifo = login, fifo
        self.decimals, self.depth, self.most_blocks = 3, 5000, 9999
        self.clock_s, self.summer_from = lambda position: 7200.0, float("inf")
        self.commands, self._scans, self._clients = set(), [], set()
        self._lock, self._held = threading.Lock(), HeldPort()
        self.port = self._held.number
        self._started_s = time.time()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()
        self._held.release()

    def start(self):
        class Server(socketserver.ThreadingTCPServer):
            allow_reuse_address = daemon_threads = True

        self._server = Server(("127.0.0.1", self.port), self._serve)
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()

    def stop(self):
        self._server.shutdown()
        self._server.server_close()
        for client in list(self._clients):
            with suppress(OSError):
                client.shutdown(socket.SHUT_RDWR)

    def restart_fifo(self):
        with self._lock:
            self._scans, self._started_s = [], time.time()

    def _serve(self, client, *_):
        self._clients.add(client)
        logged_in = self._login is None
        with suppress(OSError), client.makefile("rb") as lines:
            client.sendall(b"E0\r\n")
            for line in lines:
                name, *given = line.decode().removesuffix("\r\n").split(",")
                self.commands.add(name)
                if name == "CLogin":
                    logged_in = tuple(given) == self._login
                    client.sendall(b"E0\r\n" if logged_in else b"E1,403:1:0\r\n")
                    continue
                with self._lock:
                    answer = self._answer(name, given) if logged_in else None
                client.sendall(answer or b"E1,302:1:0\r\n")
        self._clients.discard(client)

    def _answer(self, name, given):
        due = int((time.time() - self._started_s) / self._interval_s) + 1
        while len(self._scans) < due:
            self._scans.append(self._scan(len(self._scans) + 1))
        newest = len(self._scans)
        oldest = max(newest - self.depth + 1, 1)
        match name, *given:
            case ("FChInfo",):
                lines = [f"N {channel} {'V':10},{self.decimals:02}" for channel in self._scans[-1]]
                return "\r\n".join(["EA", *lines, "S 0010           ,00", "EN", ""]).encode()
            case "FData", "1", first, last:
                return self._blocks([newest], first, last)
            case "FFifoCur", "1", "1" if self._has_fifo:
                return _binary(struct.pack(">3Q", 0, oldest, newest))
            case "FFifoCur", "0", "1", first, last, start, end, most if self._has_fifo:
                if oldest <= int(start) <= int(end) <= newest:
                    positions = range(int(start), int(end) + 1)[: min(int(most), self.most_blocks)]
                    return self._blocks(positions, first, last)
        return None

    def _blocks(self, positions, first, last):
        blocks = [self._block(position, _rank(first), _rank(last)) for position in positions]
        return _binary(struct.pack(">2H", len(blocks), len(blocks[0])) + b"".join(blocks))

    def _block(self, position, first, last):
        summer = position >= self.summer_from
        # A recorder scans on whole multiples of its interval.
        scan = self._started_s // self._interval_s + position
        seconds = scan * self._interval_s + self.clock_s(position) + 3600 * summer
        at = datetime.fromtimestamp(round(seconds, 3), UTC)
        clock = at.year % 100, at.month, at.day, at.hour, at.minute, at.second
        block = struct.pack(">6BHQ", *clock, round(at.microsecond / 1000), summer)
        for channel, held in sorted(self._scans[position - 1].items(), key=lambda it: _rank(it[0])):
            if first <= _rank(channel) <= last:
                value, status = held if isinstance(held, tuple) else (held, 0)
                kind, number = {"A": 2, "C": 3}.get(channel[0], 1), int(channel[1:])
                # Every alarm is on, and a communication channel stands in for the floats.
                block += struct.pack(">2BH", (1 + (kind == 3)) << 4 | kind, status, number)
                block += b"\x41" * 4
                mantissa = round(value * 10**self.decimals)
                block += struct.pack(">f", value) if kind == 3 else struct.pack(">i", mantissa)
        return block


def _rank(channel):
    return ORDER.index(channel[0]), int(channel[1:])


def _binary(data):
    return b"EB\r\n" + struct.pack(">I4H", 8 + len(data), 1, 0, 0, 0) + data


def source_table(recorder, extra='rate = "50 Hz"'):
    return (
        f'[[source]]\nid = "recorder"\ntype = "smartdac"\nhost = "127.0.0.1"\n'
        f"port = {recorder.port}\n{extra}\n"
    )
