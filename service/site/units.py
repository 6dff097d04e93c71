"""The units that plants use, and quantities written as a number and a unit.

Everything converts to what the monitor works in: SI, except that pressure is gauge head in metres
of the fluid and temperature is in degrees Celsius. Factors are the exact ones of NIST SP 811.
"""

import math
import re
import unicodedata
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Literal, TypeVar

from estimators.arrays import Floats
from estimators.hydraulics.gas import ATMOSPHERE_PA
from estimators.hydraulics.network import GRAVITY, Fluid
from service.formatting import significant

Kind = Literal[
    "length",
    "level",
    "area",
    "volume",
    "duration",
    "frequency",
    "speed",
    "flow",
    "pressure",
    "temperature",
    "density",
    "expansion",
    "modulus",
    "heat loss",
    "kinematic viscosity",
    "dynamic viscosity",
    "resistance",
    "current",
    "voltage",
    "share",
]
_Value = TypeVar("_Value", float, Floats)

INCH = 0.0254
FOOT = 12 * INCH
US_GALLON = 231 * INCH**3
IMPERIAL_GALLON = 4.54609e-3
POUND = 0.45359237
WATER_DENSITY = Fluid().density


class UnitError(ValueError):
    """A unit or a quantity cannot be read; the message says how to write it."""


@dataclass(frozen=True)
class Unit:
    """A unit by its usual spelling: SI value = reading * ``factor`` + ``offset``."""

    name: str
    factor: float
    offset: float = 0.0

    def to_si(self, reading: _Value) -> _Value:
        """From this unit to the monitor's."""
        return reading * self.factor + self.offset

    def from_si(self, value: _Value) -> _Value:
        """From the monitor's unit to this one."""
        return (value - self.offset) / self.factor

    def amount(self, value: float) -> str:
        """A value in the monitor's unit as text in this one, such as "1.20 L/s"."""
        return f"{significant(self.from_si(value))} {self.name}"


# Each key lists the spellings of one unit, the usual one first.
_LENGTHS = {
    "m meter meters metre metres": 1.0,
    "km kilometer kilometers kilometre kilometres": 1e3,
    "cm": 1e-2,
    "mm millimeter millimeters millimetre millimetres": 1e-3,
    "um micron microns": 1e-6,
    'in inch inches "': INCH,
    "ft foot feet '": FOOT,
    "mi mile miles": 5280 * FOOT,
    "yd": 3 * FOOT,
    "mft": FOOT / 1000,
    "mil thou": INCH / 1000,
}
_VOLUMES = {
    "m3": 1.0,
    "L lt dm3 litre litres liter liters": 1e-3,
    "gal usgal gallon gallons": US_GALLON,
    "bbl": 42 * US_GALLON,
    "ft3 cf cuft": FOOT**3,
    "ML": 1e3,
    "kL": 1.0,
    "hL": 0.1,
    "mL cm3": 1e-6,
    "impgal igal ukgal": IMPERIAL_GALLON,
    "kgal": 1e3 * US_GALLON,
    "Mgal": 1e6 * US_GALLON,
    "acre-ft af": 43560 * FOOT**3,
}
_PERIODS = {
    "s sec second seconds": 1.0,
    "min minute minutes": 60.0,
    "h hr hour hours std": 3600.0,
    "d day days": 86400.0,
}
_MASSES = {"kg": 1.0, "t tonne": 1e3, "lb lbs": POUND}
_STANDARD_VOLUMES = {"Sm3": 1.0, "stb": 42 * US_GALLON}
_FLOW_ACRONYMS = {
    "gpm usgpm": US_GALLON / 60,
    "gph": US_GALLON / 3600,
    "gpd": US_GALLON / 86400,
    "MGD": 1e6 * US_GALLON / 86400,
    "igpm": IMPERIAL_GALLON / 60,
    "IMGD": 1e6 * IMPERIAL_GALLON / 86400,
    "cfs cusec": FOOT**3,
    "cfm": FOOT**3 / 60,
    "bph": 42 * US_GALLON / 3600,
    "bpd": 42 * US_GALLON / 86400,
    "AFD": 43560 * FOOT**3 / 86400,
    "lps": 1e-3,
    "lpm": 1e-3 / 60,
    "lph": 1e-3 / 3600,
    "MLD": 1e3 / 86400,
    "cms cumec": 1.0,
    "cmh": 1 / 3600,
    "cmd": 1 / 86400,
}
_PASCALS = {
    "bar": 1e5,
    "kPa": 1e3,
    "MPa": 1e6,
    "psi": POUND * GRAVITY / INCH**2,
    "Pa": 1.0,
    "hPa": 100.0,
    "mbar": 100.0,
    "kgf/cm2 kg/cm2": GRAVITY * 1e4,
    "atm": ATMOSPHERE_PA,
    "mH2O mwc mwg mca mws": 1000 * GRAVITY,
    "cmH2O": 10 * GRAVITY,
    "mmH2O mmwc": GRAVITY,
    "ftH2O ftwc": 1000 * GRAVITY * FOOT,
    "inH2O inwc": 1000 * GRAVITY * INCH,
    "mmHg": 133.322387415,
    "inHg": 133.322387415 * 25.4,
}
_PLAIN: dict[Kind, dict[str, float]] = {
    "length": _LENGTHS,
    "level": _LENGTHS,
    "area": {"m2 sqm": 1.0, "ft2 sqft": FOOT**2, "ha": 1e4, "acre acres": 43560 * FOOT**2},
    "volume": _VOLUMES,
    "duration": {
        **_PERIODS,
        "ms msec": 1e-3,
        "week weeks wk": 7 * 86400.0,
        "year years y yr": 365.25 * 86400,
    },
    "frequency": {"Hz 1/s /s S/s": 1.0, "kHz kS/s": 1e3},
    "speed": {"m/s m/sec": 1.0, "km/s": 1e3, "ft/s ft/sec fps": FOOT},
    "density": {
        "kg/m3 g/L": 1.0,
        "g/cm3 g/cc g/mL kg/L kg/dm3 t/m3": 1e3,
        "lb/ft3 pcf": POUND / FOOT**3,
        "lb/gal ppg": POUND / US_GALLON,
    },
    "expansion": {
        "%/K %/degC %/°C": 0.01,
        "/K /degC /°C 1/K 1/degC 1/°C K-1": 1.0,
        "%/degF %/°F": 0.018,
        "/degF /°F 1/degF 1/°F": 1.8,
    },
    "modulus": {
        "GPa": 1e9,
        **{name: _PASCALS[name] for name in ("MPa", "kPa", "Pa", "bar", "psi")},
    },
    "heat loss": {"W/m2K W/m2.K W/m2/K": 1.0, "Btu/h.ft2.F Btu/h/ft2/F": 5.678263},
    "kinematic viscosity": {"m2/s": 1.0, "cSt mm2/s": 1e-6, "St cm2/s": 1e-4, "ft2/s": FOOT**2},
    "dynamic viscosity": {"cP mPa.s mPas": 1e-3, "Pa.s Pas": 1.0, "P poise": 0.1},
    "resistance": {"ohm ohms Ω": 1.0, "kohm kΩ": 1e3},
    "current": {"mA": 1e-3, "A": 1.0},
    "voltage": {"V": 1.0, "mV": 1e-3},
    "share": {"% percent": 0.01},
}
_EXAMPLES: dict[Kind, str] = {
    "flow": "m3/h, L/s, L/min, m3/s, ML/d, gpm, MGD, cfs, bbl/h, t/h",
    "pressure": "bar, kPa, MPa, psi, kgf/cm2, mH2O, m or ft (of the fluid), bara, psia",
    "temperature": "degC, degF, K",
}
_IN_WORDS = {
    r"\bpounds per square inch": "psi",
    r"\bcubic (meters?|metres?)": "m3",
    r"\bcubic (foot|feet)": "ft3",
    r"\bkilopascals?": "kPa",
    r"\bmegalit(er|re)s?": "ML",
    r"\bmillion gallons": "Mgal",
    r"\bimperial gallons": "impgal",
    r"\bbarrels": "bbl",
    " per ": "/",
}

_QUANTITY = re.compile(r"([+-]?(?:\d[\d.,_' ]*\d|\d\.?|\.\d+)(?:[eE][+-]?\d+)?)\s*(.*)", re.DOTALL)
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(?:{0}\d{{3}})+(?:{1}\d+)?"


def find_unit(text: str, kind: Kind, density: float = WATER_DENSITY) -> Unit:
    """The unit that ``text`` spells. Pressures and mass flows need the fluid's density [kg/m3]."""
    spelling = _tidy(text)
    unit = _lookup(spelling, kind, density)
    if unit is not None:
        return unit
    examples = _EXAMPLES.get(kind) or ", ".join(names.split()[0] for names in _PLAIN[kind])
    for other in (*_EXAMPLES, *_PLAIN):
        if _lookup(spelling, other, density):
            raise UnitError(f"{text!r} is a unit of {other}, not of {kind}: use one of {examples}")
    nearest = get_close_matches(spelling, examples.split(", "), n=1)
    hint = f"did you mean {nearest[0]!r}? Use" if nearest else "use"
    raise UnitError(f"{text[:40]!r} is not a known unit of {kind}: {hint} one of {examples}")


def basis_of(unit: Unit) -> Literal["line", "standard", "mass"]:
    """What a unit of flow counts: volume at line conditions or at standard ones, or mass."""
    amount = unit.name.partition("/")[0]
    if _in_table(amount, _MASSES):
        return "mass"
    return "standard" if amount in _STANDARD_VOLUMES else "line"


def parse_quantity(text: str, kind: Kind, density: float = WATER_DENSITY) -> float:
    """The value, in the monitor's units, of a text such as ``"600 mm"``."""
    number, unit = split_quantity(text, kind)
    value = find_unit(unit, kind, density).to_si(number)
    if not math.isfinite(value):
        raise UnitError(f"{text[:40]!r} is too large: check the exponent")
    return value


def split_quantity(text: str, kind: Kind) -> tuple[float, str]:
    """The number, and the unit as it is written."""
    usual = (_EXAMPLES.get(kind) or next(iter(_PLAIN[kind]))).split()[0].rstrip(",")
    # Left alone, NFKC would turn the exponent of "10³" into one more digit.
    plain = unicodedata.normalize("NFKC", re.sub(r"(?<=\d)[²³¹⁰-⁹]", r"^\g<0>", text))
    match = _QUANTITY.fullmatch(plain.replace("\u2212", "-").replace("\u2019", "'").strip())
    if not match:
        raise UnitError(f'{text[:40]!r} is not a {kind}: write a number and a unit, as "5 {usual}"')
    if not match[2]:
        raise UnitError(f'{text[:40]!r} has no unit: add one, as in "{match[1][:20]} {usual}"')
    return _number(match[1]), match[2]


def _number(text: str) -> float:
    """Read either decimal mark and grouped thousands; refuse what could be both."""
    digits, _, exponent = text.lower().partition("e")
    if not exponent and re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", digits):
        whole, decimal = digits.replace(",", ""), digits.replace(",", ".")
        raise UnitError(f"{digits} could be {whole} or {decimal}: write the one you mean")
    if not re.fullmatch(r"[+-]?\d*[.,]?\d*", digits):
        for group, mark in ((",", r"\."), (r"\.", ","), ("[ _']", "[.,]")):
            if re.fullmatch(_GROUPED.format(group, mark), digits):
                digits = re.sub(group, "", digits)
                break
        else:
            raise UnitError(f"{text[:40]!r} is not a number: write it like 12500.5")
    return float(f"{digits.replace(',', '.')}e{exponent or 0}")


def _tidy(text: str) -> str:
    plain = unicodedata.normalize("NFKC", text.replace("º", "°")).replace("μ", "u")
    for words, signs in _IN_WORDS.items():
        plain = re.sub(words, signs, plain, flags=re.IGNORECASE)
    return re.sub(r"[\s^()\[\]]|\*\*", "", plain).replace("·", ".").replace("*", ".")


def _lookup(spelling: str, kind: Kind, density: float) -> Unit | None:
    if kind == "flow":
        return _flow(spelling, density)
    if kind == "pressure":
        return _pressure(spelling, density)
    if kind == "temperature":
        scale = re.sub(r"^(°|deg(rees?)?\.?)", "", spelling.lower())
        celsius, fahrenheit = Unit("degC", 1.0), Unit("degF", 5 / 9, -32 * 5 / 9)
        scales = {"c": celsius, "celsius": celsius, "f": fahrenheit, "fahrenheit": fahrenheit}
        return (scales | {"k": Unit("K", 1.0, -273.15)}).get(scale)
    return _in_table(spelling, _PLAIN[kind])


def _in_table(spelling: str, table: dict[str, float]) -> Unit | None:
    """Letter case is ignored, except where it tells milli from mega."""
    found = {
        name: Unit(names.split()[0], factor)
        for names, factor in table.items()
        for name in names.split()
        if name.casefold() == spelling.casefold()
    }
    if len(found) > 1:
        # Water companies write megalitres as Ml and, carelessly, as ml.
        if spelling == "ml":
            raise UnitError("'ml' could be mega- or millilitres: write ML or mL")
        return found[spelling[0] + spelling[1:].upper()]
    return next(iter(found.values()), None)


def _flow(spelling: str, density: float) -> Unit | None:
    amount, _, per = spelling.partition("/")
    period = _in_table(per, _PERIODS)
    if period is None:
        return _in_table(spelling, _FLOW_ACRONYMS)
    if volume := _in_table(amount, _VOLUMES | _STANDARD_VOLUMES):
        return Unit(f"{volume.name}/{period.name}", volume.factor / period.factor)
    if mass := _in_table(amount, _MASSES):
        return Unit(f"{mass.name}/{period.name}", mass.factor / density / period.factor)
    return None


def _pressure(spelling: str, density: float) -> Unit | None:
    head = _in_table(re.sub("(?i)(of)?head$", "", spelling), _LENGTHS)
    if head and head.name in ("m", "cm", "mm", "ft", "in"):
        return head
    weight = density * GRAVITY
    for suffix in ("", "g", "gauge", "a", "abs"):
        if spelling.lower().endswith(suffix):
            pascals = _in_table(spelling[: len(spelling) - len(suffix)], _PASCALS)
            if pascals and suffix.startswith("a"):
                return Unit(f"{pascals.name}a", pascals.factor / weight, -ATMOSPHERE_PA / weight)
            if pascals:
                return Unit(pascals.name, pascals.factor / weight)
    return None
