"""Back-off, and what a link logs."""

from drivers.source import LOG_BURST, Link
from drivers.tasks import LONGEST_RETRY_S, Backoff


def test_pauses_double_to_a_limit_and_differ_between_sites():
    one, other = (Backoff(Link("plc", site)) for site in "ab")
    pauses = [one.next_pause_s() for _ in range(2000)]
    assert pauses[:6] == sorted(pauses[:6])
    assert LONGEST_RETRY_S / 2 < pauses[-1] <= max(pauses) <= LONGEST_RETRY_S
    assert other.next_pause_s() != pauses[0]
    one.reset()
    assert one.next_pause_s() <= 0.2


def test_a_flapping_link_does_not_flood_the_log(caplog):
    caplog.set_level("INFO")
    link = Link("plc", "line")
    for poll in range(1000):
        link.report(True, "it is busy" if poll % 2 else None)
    assert len(caplog.records) == LOG_BURST
    assert link.problem == "it is busy"
