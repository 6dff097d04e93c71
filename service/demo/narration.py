"""What the demo says in the terminal: it opens one leak, and sets each alarm beside the truth."""

import asyncio
import time
from collections.abc import Callable

from service.demo.controls import DemoLeak, NewLeak
from service.demo.demo import Demo
from service.demo.sites import LINE
from service.formatting import table
from service.messages import Leak

FIRST_LEAK = NewLeak(pipe="main", position_m=43.0, share=0.05)
LEAK_FREE_S = 5.0
LOOK_EVERY_S = 0.2
FIRST_REPORT_S = (5.0, 14.0)
"""After an alarm: at the soonest, and at the latest if the position is still rough."""
ROUGH_M = 10.0
SECOND_REPORT_S = 45.0


async def narrate(demo: Demo, say: Callable[[str], object]) -> None:
    """Run for ever."""
    say(f"Calibrated on a simulated leak-free hour. A leak opens in {LEAK_FREE_S:g} s.")
    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(_open_first_leak(demo, say))
        seen: set[str] = set()
        while True:
            await asyncio.sleep(LOOK_EVERY_S)
            for leak in demo.daemon.leaks():
                if leak.id not in seen:
                    tasks.create_task(_follow(demo, leak, say, is_first=not seen))
                    seen.add(leak.id)


async def _open_first_leak(demo: Demo, say: Callable[[str], object]) -> None:
    await asyncio.sleep(LEAK_FREE_S)
    while True:
        line = next(site for site in demo.daemon.status().sites if site.site == LINE.id)
        if line.monitoring and not line.learning:
            break
        await asyncio.sleep(LOOK_EVERY_S)
    # A quick visitor may have been first.
    if not demo.plants[LINE.id].describe().leaks:
        demo.plants[LINE.id].open_leak(FIRST_LEAK)
        say(
            f"Opening a leak of {100 * FIRST_LEAK.share:g} % of the flow on {LINE.id}, "
            f"{FIRST_LEAK.position_m:g} m along pipe {FIRST_LEAK.pipe}."
        )


async def _follow(demo: Demo, alarm: Leak, say: Callable[[str], object], *, is_first: bool) -> None:
    """Compare an alarm with the leak that was opened last: once soon, and once settled."""
    plant, raised = demo.plants[alarm.site], time.monotonic()
    cause = next(reversed(plant.describe().leaks), None)
    truly = "no leak is open"
    if cause:
        delay_s = (alarm.detected_at - cause.opened_at).total_seconds()
        truly = (
            f"{1000 * cause.flow_m3s:.2f} L/s at {cause.position_m:g} m along {cause.pipe}, "
            f"opened {delay_s:.1f} s before"
        )
    say(f"LEAK ALARM {alarm.id} on {alarm.site} (truth: {truly}). Locating...")

    def latest() -> Leak:
        return next((leak for leak in demo.daemon.leaks() if leak.id == alarm.id), alarm)

    def report() -> None:
        still_open = {leak.number: leak for leak in plant.describe().leaks}
        truth = still_open.get(cause.number, cause) if cause else None
        age_s = time.monotonic() - raised
        say(f"\n{alarm.site}, {age_s:.0f} s after the alarm:\n{comparison(latest(), truth)}\n")

    await asyncio.sleep(FIRST_REPORT_S[0])
    while time.monotonic() < raised + FIRST_REPORT_S[1]:
        if (interval := latest().interval_m) and interval[1] - interval[0] < ROUGH_M:
            break
        await asyncio.sleep(LOOK_EVERY_S)
    report()
    if is_first:
        say(f"Still serving: open more leaks at {demo.daemon.sign_in_url}\nCtrl-C stops the demo.")
    await asyncio.sleep(raised + SECOND_REPORT_S - time.monotonic())
    if any(leak.id == alarm.id for leak in demo.daemon.leaks()):
        report()


def comparison(leak: Leak, truth: DemoLeak | None) -> str:
    """A table of what the daemon found, and what is so."""
    position = f"unknown: {leak.reason}"
    if leak.position_m is not None and leak.interval_m:
        low, high = leak.interval_m
        position = f"{leak.position_m:.1f} m (95 %: {low:.1f} to {high:.1f} m)"
    found = [
        "alarm",
        leak.pipe or "unknown",
        position,
        f"{1000 * leak.flow_m3s:.3f} L/s",
        f"raised {leak.detected_at:%H:%M:%S.%f}"[:-5] + " UTC",
    ]
    true = ["truth", "no leak was open", "", "", ""]
    if truth:
        true[1:] = [
            truth.pipe,
            f"{truth.position_m:.1f} m",
            f"{1000 * truth.flow_m3s:.3f} L/s",
            f"opened {truth.opened_at:%H:%M:%S.%f}"[:-5] + " UTC",
        ]
    rows = zip(("", "pipe", "position", "flow", "time"), found, true, strict=True)
    return "\n".join(f"  {line}" for line in table(list(rows)))
