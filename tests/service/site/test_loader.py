import codecs
import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from estimators.settings import Settings
from service.errors import InputError
from service.site import load_site, load_sites
from service.site.sources import NiTable, OpcUaTable

SITE = """\
name = "Hill main"

[fluid]
density = "850 kg/m3"
kinematic_viscosity = "4 cSt"

[[node]]
id = "pump"
elevation = "10 m"

[[node]]
id = "tank"
elevation = "42 m"

[[pipe]]
id = "main"
from = "pump"
to = "tank"
length = "3.5 km"
diameter = "300 mm"
roughness = "0.05 mm"
wave_speed = "1100 m/s"

[[sensor]]
id = "FT1"
node = "pump"
measures = "flow"
unit = "m3/h"
range = [0, 720]
response_time = "500 ms"

[[sensor]]
id = "PT1"
node = "pump"
measures = "pressure"
unit = "bar"
range = [-1, 16]

[[sensor]]
id = "FT2"
node = "tank"
measures = "flow"
unit = "L/s"
range = [0, 200]

[[sensor]]
id = "PT2"
node = "tank"
measures = "pressure"
unit = "m"
range = [0, 60]
"""
TOKEN = '[[http.token]]\nname = "desk"\nrole = "operator"\nsecret = {}\n'


@pytest.fixture
def load(tmp_path):
    def load(content=SITE, name="hill.toml"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_site(path)

    return load


def test_everything_is_converted_to_si(load):
    site = load()
    pipe, (flow, pressure, *_) = site.network.pipes[0], site.network.sensors
    assert (site.id, site.name, site.settings) == ("hill", "Hill main", Settings())
    assert (pipe.start, pipe.end, pipe.length, pipe.diameter) == ("pump", "tank", 3500, 0.3)
    assert (flow.low, flow.high, flow.response_time) == pytest.approx((0, 0.2, 0.5))
    assert pressure.high == pytest.approx(16e5 / 850 / 9.80665)
    assert site.sensors[2].to_si(np.array([50.0])) == pytest.approx([0.05])
    assert [unit.name for unit in vars(site.units).values()] == ["m3/h", "bar", "m", "m3"]


def test_a_us_site_is_shown_in_us_units_unless_told_otherwise(load):
    text = SITE.replace("3.5 km", "2 mi").replace("m3/h", "GPM").replace('"bar"', '"psia"')
    assert [unit.name for unit in vars(load(text).units).values()] == ["gpm", "psi", "ft", "gal"]
    assert load(text + '[display]\nlength = "km"').units.length.from_si(2500.0) == 2.5


def test_optional_parts(load):
    site = load(
        SITE.replace('"42 m"', '"42 m"\nlatitude = 46.5\nlongitude = -7.25')
        .replace("[0, 200]", "[0, 200]\nreversed = true")
        .replace('kinematic_viscosity = "4 cSt"', 'dynamic_viscosity = "1.7 cP"')
        + '[[sensor]]\nid = 7\nnode = "tank"\nmeasures = "Temperature"\nunit = "°F"\n'
        + "range = [32, 212]\n"
        + '[monitor]\nmethod = "LPV"\nfalse_alarms_per_year = 0.5\nthreshold = "2 L/s"\n'
        + 'learning_time = "1 h"\ndrift_limit = "2 %"\nclock_error = "50 ms"\n'
    )
    meter, thermometer = site.network.sensors[2], site.network.sensors[4]
    assert site.coordinates == {"tank": (46.5, -7.25)}
    assert (site.sensors[2].to_si(100.0), meter.low, meter.high) == pytest.approx((-0.1, -0.2, 0))
    assert (thermometer.id, thermometer.low, thermometer.high) == ("7", 0, pytest.approx(100))
    assert site.network.fluid.viscosity == pytest.approx(2e-6)
    assert site.settings == Settings("lpv", 0.5, 0.002, 3600, 0.02, 0.05)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("length", "lenght", r"line 19, \[\[pipe\]\] 'main', lenght: .*did you mean 'length'"),
        ("[[pipe]]", "[[pipes]]", "line 15.*did you mean 'pipe'"),
        ("[[pipe]]", "[pipe]", r"line 15.*double brackets, \[\[pipe\]\]"),
        ("[fluid]", "[[fluid]]", "line 3.*must be a table"),
        ("kinematic_viscosity", "viscosity", "line 5.*did you mean '.*_viscosity'"),
        ('"3.5 km"', "3500", 'line 19.*no unit: add one, as in "3500 m"'),
        ('"3.5 km"', "3.5 km", "line 19.*in quotes"),
        ('"3.5 km"', '"3,500 m"', "line 19.*could be 3500 or 3.500"),
        ('"3.5 km"', "true", "line 19.*true or false"),
        ("300 mm", "300 m", "line 20.*above 12 m: check the number and its unit"),
        ("0.05 mm", "120 mm", "line 21.*Hazen-Williams"),
        ('wave_speed = "1100 m/s"', "", "line 15.*wave_speed is missing: add wave_speed ="),
        ('to = "tank"', 'to = "Tnak"', "line 18.*did you mean 'tank'"),
        ('to = "tank"', 'to = "pump"', "line 18.*ends where it starts"),
        ('"L/s"', '"bar"', "line 43.*'FT2', unit: 'bar' is a unit of pressure"),
        ("[0, 200]", "[200, 0]", "line 44.*lower end first"),
        ("[0, 200]", "[0, nan]", "line 44"),
        ("[0, 200]", "[0, 1,6]", "line 44.*two bare numbers"),
        ('"FT2"', '"ft1"', "line 40.*another sensor has this id"),
        ('"FT2"', '"plant\\flow"', "line 40.*single quotes"),
        ('"flow"', '"speed"', "line 27.*'flow', 'pressure', 'temperature', 'level' or"),
        ("60]", '60]\n[[pump]]\nid = "P1"\nfrom = "pump"\nto = "hill"', "line 55.*no .*'hill'"),
        ("60]", '60]\n[[tank]]\nid = "T1"\nnode = "tank"', r"line 52.*area.*400 m2"),
        ("60]", '60]\n[[valve]]\nid = "main"\nfrom = "pump"\nto = "tank"', "another pipe has"),
        ("60]", '60]\ncut_off = "1 %"', "line 52.*only a flow meter"),
        ('"42 m"', '"42 m"\nlatitude = 3', "line 11.*both latitude and longitude"),
        ('"tank"\nmeasures = "flow"', '"pump"\nmeasures = "flow"', "'pump' has 2 flow sensors"),
        ("60]", '60]\n[monitor]\nmethod = "efk"', r"line 53, \[monitor\], method.*'ekf'"),
        ("60]", '60]\n[monitor]\nthreshold = "0 L/s"', "line 53.*above zero"),
        ("60]", '60]\n[display]\nflow = "bar"', "line 53.*not of flow"),
        ("60]", "60]\n[http]\nport = 70000", "line 53.*65535"),
        ("60]", "60]\n" + TOKEN.format('"x"'), r"line 55, \[\[http.token\]\] 'desk', secret"),
        ("60]", "60", "line 51.*close the list"),
        (SITE, "", r"there is no \[\[node\]\]"),
    ],
)
def test_a_mistake_is_named_with_its_place_and_mend(load, old, new, message):
    with pytest.raises(InputError, match=rf"hill\.toml.*{message}"):
        load(SITE.replace(old, new, 1))


def test_all_mistakes_are_listed_at_once(load):
    with pytest.raises(InputError) as raised:
        load(SITE.replace('"10 m"', "10").replace("L/s", "Ls"))
    assert re.findall(r"line (\d+)", str(raised.value)) == ["9", "43"]


@pytest.mark.parametrize(
    "saved",
    [
        SITE.encode("utf-8-sig"),
        SITE.encode("utf-16"),
        SITE.encode("utf-16-le"),
        SITE.encode("utf-16-be"),
        codecs.BOM_UTF16_BE + SITE.encode("utf-16-be"),
        SITE.encode("utf-32"),
        SITE.replace("\n", "\r\n"),
        SITE.replace("\n", "\r"),
        SITE.replace("\n", "\r\r\n"),
        SITE + "\x1a",
        SITE.replace(" ", "\u00a0").replace("Hill\u00a0", "Hill "),
        re.sub('"(.*)"', "\u201c\\1\u201d", SITE),
        re.sub('"(.*)"', '"\\1\u201d  # the "new" one', SITE),
        re.sub('"(.*)"', "\u2018\\1\u2019", SITE).replace("[-1", "[\u22121"),
        ("# Höhe\n" + SITE.replace("m3", "m³")).encode("cp1252"),
        SITE.replace('"FT1"', '" FT1 "').replace("3.5", "3,5").replace('"bar"', '"BAR "'),
    ],
    ids=range(16),
)
def test_a_file_as_people_save_it_gives_the_same_site(load, saved):
    assert load(saved) == load()


def test_curly_quotes_inside_a_name_stay(load):
    name = "The \u201cold\u201d main"
    text = SITE.replace("Hill main", name).replace('"bar"', "\u201cbar\u201d")
    assert load(text) == replace(load(), name=name)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (SITE.replace("Hill", "Høj").encode("cp1252"), "line 1: .*code page.*UTF-8"),
        (b"PK\x03\x04\x00\x00" + bytes(range(256)), "not a text file"),
        (SITE + "#\n" * 600_000, "larger than the 1 MiB"),
        ("a" + ".a" * 5000 + " = 1", "line 1: longer than"),
        ("a = " + "[\n" * 5000, "nested too deeply"),
    ],
    ids=range(5),
)
def test_files_that_are_refused(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content)


@pytest.mark.parametrize("stem", ["a+b", "line#2", "$SYS", ".hidden", "x" * 101])
def test_the_file_name_must_be_fit_for_a_topic(load, stem):
    with pytest.raises(InputError, match="MQTT topics: rename"):
        load(name=f"{stem}.toml")


def test_folders_and_repeated_ids(load, tmp_path):
    load(name="b.toml")
    load(name="Süd 2.toml")
    assert {site.id for site in load_sites([tmp_path])} == {"b", "Süd 2"}
    with pytest.raises(InputError, match="'b' is already given by"):
        load_sites([tmp_path, tmp_path / "b.toml"])
    with pytest.raises(InputError, match=r"absent\.toml: cannot read"):
        load_sites([tmp_path / "absent.toml"])


def test_secrets_are_read_when_needed_and_never_shown(load, tmp_path, monkeypatch):
    from_file = load(SITE + TOKEN.format('{ file = "desk.token" }'))
    from_environment = load(SITE + TOKEN.format('{ env = "DESK_TOKEN" }'))
    monkeypatch.delenv("DESK_TOKEN", raising=False)
    for site, mend in ((from_file, "cannot read .*desk.token"), (from_environment, "DESK_TOKEN")):
        with pytest.raises(InputError, match=rf"hill\.toml: secret: .*{mend}"):
            site.http.token[0].secret.reveal()
    (tmp_path / "desk.token").write_text("opensesame\r\n", encoding="utf-16")
    monkeypatch.setenv("DESK_TOKEN", "opensesame")
    for site in (from_file, from_environment):
        assert site.http.token[0].secret.reveal() == "opensesame"
        assert "opensesame" not in repr(site)


@pytest.mark.parametrize("written", ['"opensesame"', "opensesame", '{ value = "opensesame" }'])
def test_a_secret_typed_into_the_file_is_refused_without_repeating_it(load, written):
    with pytest.raises(InputError, match="line 55") as raised:
        load(SITE + TOKEN.format(written))
    assert "opensesame" not in str(raised.value)


VALUES = st.sampled_from(
    [
        *("0", "-1", "1e400", "nan", "9" * 400, "true", "1979-05-27", "[]", "[[1]]", "[{}]", "{}"),
        *('""', '"0 m"', '"1e308 km"', '"tank"', '"\\u0000"', "[1, 1]", "[0, 5e-324]", "{ a = 1 }"),
    ]
)
LINES = (SITE + '[monitor]\nthreshold = "1 L/s"\n' + TOKEN.format('{ env = "T" }')).split("\n")
EDITS = st.tuples(st.integers(0, len(LINES) - 1), VALUES | st.sampled_from(LINES) | st.text())


@settings(max_examples=300)
@given(st.lists(EDITS, min_size=1, max_size=3), st.booleans())
def test_any_edit_gives_a_sound_site_or_a_message_naming_the_file(load, edits, keep_key):
    lines = LINES.copy()
    for index, text in edits:
        key, equals, _ = lines[index].partition("=")
        lines[index] = key + equals + text if keep_key and equals else text
    try:
        network = load("\n".join(lines)).network
    except InputError as error:
        assert "hill.toml" in str(error)
    else:
        assert np.isfinite(network.crossing_time)
        assert all(-np.inf < sensor.low < sensor.high < np.inf for sensor in network.sensors)


@given(st.binary(max_size=60), st.integers(0, len(SITE)))
def test_any_bytes_give_a_site_or_a_message_naming_the_file(load, junk, position):
    try:
        assert load(SITE.encode()[:position] + junk + SITE.encode()[position:]).id == "hill"
    except InputError as error:
        assert "hill.toml" in str(error)


def test_an_address_padded_with_zeros_is_decimal(load):
    assert load(SITE + '[mqtt]\nhost = "192.168.001.010"').mqtt.host == "192.168.1.10"
    assert load(SITE + '[http]\nhost = "127.000.000.010"').http.host == "127.0.0.10"
    server = OpcUaTable(id="a", type="opcua", url="opc.tcp://192.168.001.010/line/007")
    assert server.url == "opc.tcp://192.168.1.10:4840/line/007"
    assert NiTable(id="a", type="ni", server="010.000.100.020:31763").server == "10.0.100.20:31763"


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ('[mqtt]\nhost = "192.168.1.300"', "host: '192.168.1.300' is no address"),
        ('[mqtt]\nhost = "192.168.1"', "host: '192.168.1' is no address"),
        ('[mqtt]\nhost = "a"\n#[http]\nport = 8081', r"line 55: .*under \[http\] on line 54"),
        ('[mqtt]\nhost = "a"\n#[modbus_output]\nport = 5020', r"under \[modbus_output\]"),
        ('[http]\n#[[notify]]\nurl = "http://a"', r"under \[\[notify\]\]"),
        ("#[monitor]\nfalse_alarms_per_year = 2", r"under \[monitor\].*remove the #"),
        ("reversed = True", "line 52, .*true or false, in small letters"),
        ("[monitor]\nfalse_alarms_per_year = 0,5  # half", "with a decimal point"),
    ],
)
def test_slips_in_editing_the_template(load, more, message):
    with pytest.raises(InputError, match=message):
        load(SITE + more)
