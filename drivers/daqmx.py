"""NI-DAQmx: continuous sampling on the card's own clock."""

import asyncio
import itertools
import math
import re
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from drivers.analog import CLIPPED_V, WIDEST_RANGE_V, AdcTiming, AnalogInput, Terminals
from drivers.clock import SampleClock, now
from drivers.source import Deliver, Floats, Link, LinkError, Quality, Samples, Stream

BLOCK_S = 0.1
BUFFER_S = 10.0
READ_MARGIN_S = 2.0
START_S = 30.0
"""How long loading the library and starting a task may take."""
STOP_S = 1.0
HIGH_RESOLUTION_HZ = 1.0
"""A module in high-resolution mode converts its channels in turn, at some tens of milliseconds
each, and repeats its last result meanwhile. It can be trusted to keep up with this rate."""

_HUNG = "NI-DAQmx has not returned from a call: check the card"
_MENDS = {
    -200279: "the computer fell behind: lower the rate",
    -200361: "the card's buffer overflowed: lower the rate",
    -200284: "the card has stopped sampling",
    -50103: "another program or source holds the card",
    -200022: "another program or source holds the card",
    -200045: "check the card's cable",
    -88709: "check the card's cable",
    -201003: "check the card's cable",
    -50405: "unplug the card and plug it in again",
    -200452: "the card lacks that setting: check adc_timing and terminals",
    -200220: "check the device's name in NI MAX",
    -200170: "check the sensor's channel",
}


@dataclass(frozen=True)
class Pacing:
    """How a card's samples become rows at about the wanted rate.

    A card makes only certain rates, some none below a kilohertz, so ``group`` samples are averaged
    into one. For a slow source, only one mean in ``stride`` is kept: a mean over minutes could
    hide a broken loop.
    """

    card_hz: float
    group: int
    stride: int

    @staticmethod
    def asked_hz(wanted_hz: float) -> float:
        """The rate to ask for: a multiple of the wanted one, with a sample in every read."""
        return wanted_hz * math.ceil(1 / BLOCK_S / wanted_hz - 1e-9)

    @classmethod
    def of(cls, wanted_hz: float, card_hz: float) -> "Pacing":
        """For the rate that the card has chosen."""
        group = max(round(card_hz / cls.asked_hz(wanted_hz)), 1)
        return cls(card_hz, group, max(round(card_hz / group / wanted_hz), 1))

    @property
    def means_per_read(self) -> int:
        """A read lasts about ``BLOCK_S``."""
        return max(round(self.card_hz / self.group * BLOCK_S), 1)


class DaqmxSource:
    """One task over all channels. Its calls block, so they run on a thread of their own.

    ``server`` is the ``host:port`` of an NI gRPC Device Server; without it the card is local.
    A ``visitor`` only takes a short look, and never ends the task of a running daemon.
    """

    def __init__(
        self,
        inputs: Sequence[AnalogInput],
        rate_hz: float,
        terminals: Terminals | None = None,
        server: str | None = None,
        adc_timing: AdcTiming | None = None,
        *,
        visitor: bool = False,
    ) -> None:
        self._inputs, self._rate_hz = inputs, rate_hz
        self._terminals, self._server = terminals, server
        self._adc_timing = adc_timing
        self._timeout_s = BLOCK_S + READ_MARGIN_S
        # Named after the card, so that the name outlives a restart or a renamed site.
        name = "pipeleak_" + re.sub(r"\W", "_", min(each.name.lower() for each in inputs))
        self._task_names = [f"{name}_check", *([] if visitor else [name])]
        self._thread: threading.Thread | None = None
        self._channel: Any = None
        channels = tuple(range(len(inputs)))
        step_s = BLOCK_S + 1.5 / rate_hz
        self.streams = (Stream(channels, 1 / rate_hz, step_s, self._timeout_s),)

    async def read(self, link: Link, deliver: Deliver) -> NoReturn:
        """Run one task until it fails."""
        if clipped := [each.name for each in self._inputs if each.clips_a_good_current]:
            link.remark(
                f"across the shunt of {', '.join(clipped)}, a failure current is beyond the card's "
                f"{WIDEST_RANGE_V:g} V, so any reading that high counts as out of range: a 250 ohm "
                "shunt leaves the top of the range usable"
            )
        if self._thread is not None and self._thread.is_alive():
            raise LinkError(_HUNG)
        loop, stop = asyncio.get_running_loop(), threading.Event()
        results: asyncio.Queue[Samples | Exception] = asyncio.Queue()
        room = threading.Semaphore(round(BUFFER_S / BLOCK_S))

        def hand_over(result: Samples | Exception) -> None:
            while not (room.acquire(timeout=BLOCK_S) or stop.is_set()):
                continue
            # The loop may have closed while the last read was blocking.
            with suppress(RuntimeError):
                loop.call_soon_threadsafe(results.put_nowait, result)

        self._thread = threading.Thread(
            target=self._sample, args=(hand_over, stop), name=f"daqmx {link.name}", daemon=True
        )
        self._thread.start()
        try:
            patience_s = START_S
            while True:
                result = await _next(results, patience_s + self._timeout_s)
                room.release()
                link.report(True)
                if len(result.time_s):
                    deliver(0, result)
                patience_s = READ_MARGIN_S
        finally:
            stop.set()
            await asyncio.to_thread(self._wind_up, self._thread)

    def _wind_up(self, thread: threading.Thread) -> None:
        thread.join(STOP_S)
        if thread.is_alive() and self._channel is not None:
            # The library's remote calls have no deadline; closing the channel ends them.
            self._channel.close()
            thread.join(STOP_S)

    def _sample(
        self, hand_over: Callable[[Samples | Exception], None], stop: threading.Event
    ) -> None:
        try:
            with self._task() as task:
                for samples in self._reads(task):
                    hand_over(samples)
                    if stop.is_set():
                        break
        except Exception as error:
            hand_over(self._explained(error))

    def _reads(self, task: Any) -> Iterator[Samples]:
        """The rows of each read; at a slow rate, most reads have none."""
        from nidaqmx.stream_readers import AnalogMultiChannelReader

        reader = AnalogMultiChannelReader(task.in_stream)
        # Checking the array's shape would cost a call to the device on every read.
        reader.verify_array_shape = False
        pacing = Pacing.of(self._rate_hz, task.timing.samp_clk_rate)
        means, size = pacing.means_per_read, pacing.means_per_read * pacing.group
        task.in_stream.input_buf_size = size * round(BUFFER_S / BLOCK_S)
        buffer = np.empty((len(self._inputs), size))
        task.start()
        clock = SampleClock(now(), pacing.group / pacing.card_hz)
        for first in itertools.count(step=means):
            count = reader.read_many_sample(buffer, size, self._timeout_s)
            if count != size:
                # A short read packs the channels together, so none of it can be used.
                raise LinkError(f"the card gave {count} of {size} samples")
            # The clock stamps a group's last sample, and its mean belongs to the middle one.
            time_s = clock.stamps(means, now()) - (pacing.group - 1) / 2 / pacing.card_hz
            rows = self._rows(time_s, buffer.T.reshape(means, pacing.group, -1))
            yield rows.rows(slice(-first % pacing.stride, None, pacing.stride))

    def _rows(self, time_s: Floats, groups: Floats) -> Samples:
        """``groups`` is in V or A, by row, sample and channel."""
        gains = [1.0 if each.shunt_ohm else 1000.0 for each in self._inputs]
        limits = [CLIPPED_V if each.clips_a_good_current else math.inf for each in self._inputs]
        values = np.where(np.isfinite(groups), groups, np.nan).mean(axis=1)
        quality = np.where(values >= limits, Quality.OUT_OF_RANGE, Quality.GOOD).astype(np.uint8)
        return Samples(time_s, np.ascontiguousarray(values * gains), quality)

    @contextmanager
    def _task(self) -> Iterator[Any]:
        import nidaqmx

        task = None
        try:
            if self._server is not None:
                import grpc

                self._channel = grpc.insecure_channel(self._server, [("grpc.enable_http_proxy", 0)])
                task = self._remote_task()
            else:
                task = nidaqmx.Task()
            self._configure(task)
            yield task
        finally:
            if task is not None:
                # With the card or its server gone, closing fails too and would hide the cause.
                with suppress(Exception):
                    task.close()
            if self._channel is not None:
                self._channel.close()

    def _remote_task(self) -> Any:
        """NI's server keeps a task whose client was cut off, and with it the card.

        So the task has a name, and any that was left under it is cleared first.
        """
        import nidaqmx

        def named(name: str) -> Any:
            return nidaqmx.Task(name, grpc_options=nidaqmx.GrpcSessionOptions(self._channel, name))

        for name in self._task_names:
            named(name).close()
        return named(self._task_names[-1])

    def _configure(self, task: Any) -> None:
        from nidaqmx.constants import AcquisitionType, TerminalConfiguration

        for each in self._inputs:
            # Current modules have one fixed wiring; a shunt is best read differentially.
            terminals = self._terminals or ("differential" if each.shunt_ohm else "default")
            wiring = TerminalConfiguration[terminals.replace("differential", "diff").upper()]
            if each.shunt_ohm is None:
                channel = task.ai_channels.add_ai_current_chan(
                    each.name, terminal_config=wiring, min_val=0.0, max_val=0.020
                )
            else:
                # Room for a failure current, which NE 43 puts above 21 mA.
                volts = min(0.024 * each.shunt_ohm, WIDEST_RANGE_V)
                channel = task.ai_channels.add_ai_voltage_chan(
                    each.name, terminal_config=wiring, min_val=-volts, max_val=volts
                )
            self._set_adc_timing(channel)
        asked_hz = Pacing.asked_hz(self._rate_hz)
        task.timing.cfg_samp_clk_timing(
            asked_hz,
            sample_mode=AcquisitionType.CONTINUOUS,
            samps_per_chan=math.ceil(asked_hz * BUFFER_S),
        )

    def _set_adc_timing(self, channel: Any) -> None:
        from nidaqmx.constants import ADCTimingMode
        from nidaqmx.errors import DaqError

        if self._adc_timing is None and self._rate_hz > HIGH_RESOLUTION_HZ:
            try:
                channel.ai_adc_timing_mode = ADCTimingMode.HIGH_SPEED
                # The driver may object only once it verifies the task, which a look makes it do.
                _ = channel.ai_adc_timing_mode
            except DaqError:
                # Most cards have no such modes, and convert at the sample clock's rate.
                with suppress(DaqError):
                    del channel.ai_adc_timing_mode
        elif self._adc_timing not in (None, "default"):
            channel.ai_adc_timing_mode = ADCTimingMode[self._adc_timing.upper().replace(" ", "_")]

    def _explained(self, error: Exception) -> Exception:
        if not type(error).__module__.startswith(("nidaqmx", "grpc")):
            return error
        name = type(error).__name__
        if "RpcError" in name:
            return LinkError(f"the NI gRPC server at {self._server} does not answer: check server")
        if name in ("DaqNotFoundError", "DaqNotSupportedError"):
            return LinkError("the NI-DAQmx driver is not installed on this computer: install it")
        code = int(getattr(error, "error_code", 0))
        said = re.split(r"\.\s|\n", str(error).strip())[0][:200].rstrip(".")
        mend = f": {_MENDS[code]}" if code in _MENDS else ""
        return LinkError(f"NI-DAQmx error {code} ({said}){mend}")


async def _next(results: asyncio.Queue[Samples | Exception], patience_s: float) -> Samples:
    try:
        async with asyncio.timeout(patience_s):
            result = await results.get()
    except TimeoutError:
        if results.empty():
            raise LinkError(_HUNG) from None
        result = results.get_nowait()
    if isinstance(result, Exception):
        raise result
    return result
