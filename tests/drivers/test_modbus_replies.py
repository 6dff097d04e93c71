"""Whatever a device answers, words come only from a lawful answer to that request."""

import asyncio
import struct

import numpy as np
import pytest

from drivers.modbus.bus import Device, RefusedError, shared_bus
from drivers.modbus.client import TcpPort
from drivers.modbus.plan import Words
from drivers.source import LinkError

WANTED = Words("input", 0, 2)
LAWFUL = bytes([4, 4, 1, 2, 3, 4])


def spoilt_answers():
    random = np.random.default_rng(0)
    yield from (LAWFUL[:length] for length in range(len(LAWFUL)))
    yield from (bytes([function, *LAWFUL[1:]]) for function in (1, 3, 6, 16, 23, 43, 0x83, 0x84))
    yield from (bytes([4, count, *LAWFUL[2:]]) for count in (0, 2, 3, 6, 255))
    yield from (random.bytes(random.integers(1, 12)) for _ in range(20))


async def test_only_a_lawful_answer_gives_words():
    answer = b""

    async def serve(reader, writer):
        if head := await reader.read(12):
            writer.write(head[:4] + struct.pack(">HB", len(answer) + 1, head[6]) + answer)
            await reader.read()
        writer.close()

    async def read(timeout_s):
        device = Device(TcpPort(*server.sockets[0].getsockname()), 1, timeout_s)
        with shared_bus(device) as bus:
            try:
                return (await bus.read(device, WANTED)).words
            except (LinkError, RefusedError):
                return None

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        believed = []
        for answer in spoilt_answers():
            if await read(0.03) is not None:
                believed.append(answer.hex())
        assert believed == []
        answer = LAWFUL
        assert await read(20) == [0x0102, 0x0304]


def frame(request, answer, transaction=None):
    head = request[:2] if transaction is None else struct.pack(">H", transaction)
    return head + struct.pack(">HHB", 0, len(answer) + 1, request[6]) + answer


async def read_once(respond):
    async def serve(reader, writer):
        await respond(await reader.read(12), writer)
        writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        device = Device(TcpPort(*server.sockets[0].getsockname()), 1, 3600)
        with shared_bus(device) as bus:
            return await asyncio.wait_for(bus.read(device, WANTED), 20)


@pytest.mark.parametrize("piece", [1, 5, 100])
async def test_an_answer_is_found_in_pieces_and_behind_strangers(piece):
    async def respond(request, writer):
        late, other = bytes([4, 4, 9, 9, 9, 9]), bytes([3, 4, 8, 8, 8, 8])
        data = frame(request, late, 777) + frame(request, other) + frame(request, LAWFUL)
        for start in range(0, len(data), piece):
            writer.write(data[start : start + piece])
            await asyncio.sleep(0.001)

    assert (await read_once(respond)).words == [0x0102, 0x0304]


async def test_a_connection_that_ends_in_mid_answer_does_not_wait_for_the_timeout():
    async def respond(request, writer):
        writer.write(frame(request, LAWFUL)[:-1])

    with pytest.raises(LinkError, match="was lost"):
        await read_once(respond)
