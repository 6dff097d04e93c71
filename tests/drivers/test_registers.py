"""Register layouts, the GM10's map and the grouping of reads."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymodbus.client import ModbusTcpClient

from drivers.modbus.gm10 import channel_register
from drivers.modbus.plan import MOST_WORDS, Words, plan_requests
from drivers.modbus.registers import Register, StatusWord
from drivers.smartdac.channels import Channel
from drivers.source import Quality

ORDERS = ("ABCD", "CDAB", "BADC", "DCBA")
FORMATS = st.sampled_from(["int16", "uint16", "int32", "uint32", "float32"])
WORD = st.integers(0, 0xFFFF)


@pytest.mark.parametrize(
    ("format", "byte_order", "words", "number"),
    [
        ("float32", "ABCD", [0x47F1, 0x2040], 123456.5),
        ("float32", "CDAB", [0x2040, 0x47F1], 123456.5),
        ("float32", "BADC", [0xF147, 0x4020], 123456.5),
        ("float32", "DCBA", [0x4020, 0xF147], 123456.5),
        ("int32", "CDAB", [0xFFFE, 0xFFFF], -2),
        ("uint32", "ABCD", [0xFFFF, 0xFFFE], 2**32 - 2),
        ("int16", "CDAB", [0xFF38], -200),
        ("uint16", "DCBA", [0x3412], 0x1234),
    ],
)
def test_known_layouts(format, byte_order, words, number):
    register = Register("input", 0, format, byte_order)
    assert register.decode(words) == number
    assert register.encode(number) == words


@given(FORMATS, st.sampled_from(ORDERS), st.tuples(WORD, WORD))
def test_any_words_decode_as_pymodbus_does_and_encode_back(format, byte_order, words):
    register = Register("input", 0, format, byte_order)
    words = list(words[: register.width])
    swapped = [word >> 8 | (word & 0xFF) << 8 for word in words]
    expected = ModbusTcpClient.convert_from_registers(
        swapped if byte_order in ("BADC", "DCBA") else list(words),
        ModbusTcpClient.DATATYPE[format.upper()],
        word_order="little" if byte_order in ("CDAB", "DCBA") else "big",
    )
    if math.isfinite(expected):
        assert register.decode(words) == expected
        assert register.encode(expected) == words
    else:
        assert math.isnan(register.decode(words))


@given(FORMATS, st.floats())
def test_any_number_can_be_encoded_and_keeps_its_sign(format, number):
    register = Register("input", 0, format)
    assert not register.decode(register.encode(number)) * number < 0


@given(WORD, st.sampled_from([0, 8]))
def test_only_status_code_zero_is_good(word, shift):
    quality, _ = StatusWord(0, shift).decode(word)
    assert (quality == Quality.GOOD) == ((word >> shift) % 32 == 0)


@pytest.mark.parametrize(
    ("channel", "table", "value", "status"),
    [
        ("0001", "input", 1000, 2500),
        ("1", "input", 1000, 2500),
        ("0102", "input", 1102, 2551),
        ("0950", "input", 1998, 2999),
        ("a002", "input", 5202, 5501),
        ("C500", "holding", 6998, 7999),
        ("1001", "input", 11000, 12500),
        ("5301", "input", 31300, 32650),
        ("6550", "input", 36598, 37799),
    ],
)
def test_gm10_channels(channel, table, value, status):
    assert channel_register(channel) == Register(
        table, value, "float32", "CDAB", StatusWord(status)
    )


@pytest.mark.parametrize(
    "channel", ["0000", "0100", "0051", "1601", "7001", "A101", "C501", "CH1", "", "\u0661"]
)
def test_what_is_no_gm10_channel(channel):
    with pytest.raises(ValueError, match="channel"):
        channel_register(channel)


@given(
    st.lists(
        st.builds(
            Words, st.sampled_from(["input", "holding"]), st.integers(0, 300), st.integers(1, 2)
        ),
        max_size=60,
    )
)
def test_every_number_comes_whole_from_one_lawful_request(wanted):
    requests = plan_requests(wanted)
    assert sorted(part for request in requests for part in request.parts) == sorted(set(wanted))
    for request in requests:
        table, start, width = request.whole
        assert width <= MOST_WORDS
        for part in request.parts:
            assert part.table == table
            assert start <= part.address <= start + width - part.width


def test_a_long_run_takes_the_fewest_requests():
    requests = plan_requests(Words("input", 2 * index, 2) for index in range(100))
    assert [request.whole for request in requests] == [("input", 0, 124), ("input", 124, 76)]


@pytest.mark.parametrize(
    ("index", "per_slot", "name"),
    [(0, 10, "0001"), (10, 10, "0101"), (99, 10, "0910"), (10, 50, "0011"), (50, 50, "0101")],
)
def test_channels_are_counted_through_the_slots(index, per_slot, name):
    assert str(Channel.of_main_unit(index, per_slot)) == name
