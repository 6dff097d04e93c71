"""Numbers as a report writes them: in the site's units, and as the page shows them."""

import math
import re
from dataclasses import dataclass

from service import formatting, labels
from service.site import Site

UNKNOWN = "\N{EN DASH}"


def unit_name(name: str) -> str:
    """``m3/h`` as m³/h, and ``degC`` as °C."""
    return re.sub(r"^deg", "°", re.sub(r"(m|ft)3", r"\1³", name))


def with_unit(value: float | None, unit: str, digits: int = 3, size: float | None = None) -> str:
    """A value that is in ``unit`` already; ``size`` sets the decimals, by default its own."""
    if value is None or not math.isfinite(value):
        return UNKNOWN
    number = formatting.significant(value, digits, size).replace("-", "\N{MINUS SIGN}")
    return f"{number}\N{NO-BREAK SPACE}{unit_name(unit)}"


def percent(share: float | None) -> str:
    """A share of one."""
    return with_unit(None if share is None else 100 * share, "%", 2)


def duration(seconds: float | None) -> str:
    """A length of time whose numbers stay on one line with their units."""
    return UNKNOWN if seconds is None else formatting.duration(seconds, "\N{NO-BREAK SPACE}")


def words(key: str) -> str:
    """``open_loop`` as "Open loop"."""
    return key.replace("_", " ").capitalize()


def sentence(clause: str) -> str:
    """A clause as a sentence. A leading name, such as ``ft_in``, keeps its case."""
    opened = re.sub(r"^[a-z]+[ ,]", lambda word: word[0].capitalize(), clause)
    return opened if opened.endswith((".", "!", "?")) else f"{opened}."


@dataclass(frozen=True)
class SiteWording:
    """SI values in one site's units."""

    site: Site

    def flow(self, m3s: float | None) -> str:
        """A flow."""
        unit = self.site.units.flow
        return with_unit(None if m3s is None else unit.from_si(m3s), unit.name)

    def imbalance(self, m3s: float | None) -> str:
        """Such as "1.20 L/s went missing"."""
        return f"{self.flow(m3s and abs(m3s))} {labels.of_imbalance(m3s or 0.0)}"

    def volume(self, m3: float) -> str:
        """A volume that was lost. That of a liquid which expands is at 15 °C."""
        unit = self.site.units.volume
        return (
            with_unit(unit.from_si(m3), unit.name) + " (standard)" * self.site.network.fluid.expands
        )

    def length(self, metres: float | None) -> str:
        """A length or a distance."""
        unit = self.site.units.length
        return with_unit(None if metres is None else unit.from_si(metres), unit.name)

    def position(self, metres: float | None, pipe: str | None) -> str:
        """A position on a pipe."""
        if metres is None:
            return UNKNOWN
        return f"{self.site.along(metres, pipe)}\N{NO-BREAK SPACE}{self.site.units.length.name}"

    def interval(self, ends: tuple[float, float] | None, pipe: str | None) -> str:
        """A stretch of a pipe."""
        if ends is None:
            return UNKNOWN
        return f"{self.site.along(ends[0], pipe)} to {self.position(ends[1], pipe)}"

    def whereabouts(self, metres: float | None, pipe: str | None) -> str:
        """Such as "17.1 m from inlet, on main". A stored alarm may name a pipe that is gone."""
        if metres is None:
            return "Not located"
        starts = (it.start for it in self.site.network.pipes if it.id == pipe)
        return f"{self.position(metres, pipe)} from {next(starts, 'its start')}, on {pipe}"
