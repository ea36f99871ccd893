"""Eddy's Python package beside nats-py and eclipse-zenoh, each through its own broker on loopback.

A publisher sends items with 128-byte bodies flat out, and a subscriber in another process checks
each one's number. The clock runs from the first publication to the last delivery.
Usage: compare.py EDDY NATS_SERVER
"""

import asyncio
import json
import multiprocessing
import socket
import statistics
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from multiprocessing.connection import Connection

import eddy_client
import nats
import zenoh

ITEMS = 500_000
ROUNDS = 5
PADDING = bytes(120)
FILTER = "kind = 'quake' AND mag >= 4.5"
ATTRIBUTES = {"kind": "quake", "mag": 5.1, "net": "ak", "depth": 10}

Side = Callable[[int, Connection], None]


def body(number: int) -> bytes:
    return number.to_bytes(8, "little") + PADDING


class Counter:
    """Checks that the bodies come in order."""

    def __init__(self, report: Connection) -> None:
        self.count, self.report = 0, report

    def is_last(self, payload: bytes) -> bool:
        if int.from_bytes(payload[:8], "little") != self.count:
            self.report.send(None)
        self.count += 1
        if self.count == ITEMS:
            self.report.send(time.monotonic())
        return self.count == ITEMS


def eddy_publisher(port: int, report: Connection) -> None:
    with eddy_client.connect(f"127.0.0.1:{port}") as client:
        report.send(time.monotonic())
        for number in range(ITEMS):
            client.publish(ATTRIBUTES, body(number))


def eddy_subscriber(port: int, report: Connection) -> None:
    with eddy_client.connect(f"127.0.0.1:{port}") as client:
        items, counter = client.subscribe(FILTER), Counter(report)
        report.send("ready")
        for item in items:
            if counter.is_last(item.body):
                break


def eddy_async_publisher(port: int, report: Connection) -> None:
    async def run() -> None:
        async with await eddy_client.connect_async(f"127.0.0.1:{port}") as client:
            report.send(time.monotonic())
            for number in range(ITEMS):
                await client.publish(ATTRIBUTES, body(number))

    asyncio.run(run())


def eddy_async_subscriber(port: int, report: Connection) -> None:
    async def run() -> None:
        async with await eddy_client.connect_async(f"127.0.0.1:{port}") as client:
            items, counter = await client.subscribe(FILTER), Counter(report)
            report.send("ready")
            async for item in items:
                if counter.is_last(item.body):
                    break

    asyncio.run(run())


def nats_publisher(port: int, report: Connection) -> None:
    async def run() -> None:
        client = await nats.connect(f"nats://127.0.0.1:{port}")
        report.send(time.monotonic())
        for number in range(ITEMS):
            await client.publish("quake", body(number))
        await client.drain()

    asyncio.run(run())


def nats_subscriber(port: int, report: Connection) -> None:
    async def run() -> None:
        client, counter, done = (
            await nats.connect(f"nats://127.0.0.1:{port}"),
            Counter(report),
            asyncio.Event(),
        )

        async def take(message: "nats.aio.msg.Msg") -> None:
            if counter.is_last(message.data):
                done.set()

        await client.subscribe(
            "quake", cb=take, pending_msgs_limit=ITEMS, pending_bytes_limit=1 << 30
        )
        await client.flush()
        report.send("ready")
        await done.wait()

    asyncio.run(run())


def zenoh_session(mode: str, port: int) -> "zenoh.Session":
    endpoints = {
        "listen" if mode == "router" else "connect": {"endpoints": [f"tcp/127.0.0.1:{port}"]}
    }
    scouting = {"multicast": {"enabled": False}, "gossip": {"enabled": False}}
    return zenoh.open(
        zenoh.Config.from_json5(json.dumps({"mode": mode, "scouting": scouting, **endpoints}))
    )


def zenoh_publisher(port: int, report: Connection) -> None:
    with zenoh_session("client", port) as session:
        publisher = session.declare_publisher(
            "quake", congestion_control=zenoh.CongestionControl.BLOCK
        )
        while not publisher.matching_status.matching:
            time.sleep(0.01)
        report.send(time.monotonic())
        for number in range(ITEMS):
            publisher.put(body(number))
        threading.Event().wait()


def zenoh_subscriber(port: int, report: Connection) -> None:
    with zenoh_session("client", port) as session:
        samples, counter = session.declare_subscriber("quake"), Counter(report)
        report.send("ready")
        for sample in samples:
            if counter.is_last(sample.payload.to_bytes()):
                break


def measure(command: list[str], publisher: Side, subscriber: Side) -> float:
    """Items a second, through the broker that a command starts."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    words = [word.format(port=port) for word in command]
    broker = subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    started = []

    def start(side: Side) -> Connection:
        ours, theirs = multiprocessing.Pipe()
        started.append(multiprocessing.Process(target=side, args=(port, theirs)))
        started[-1].start()
        return ours

    def hear(side: Connection) -> float:
        news = side.recv() if side.poll(60) else None
        if news is None:
            raise RuntimeError(f"{subscriber.__name__}: items were lost, or came out of order")
        return 0 if news == "ready" else float(news)

    try:
        time.sleep(1)
        receiving = start(subscriber)
        hear(receiving)
        began = hear(start(publisher))
        return ITEMS / (hear(receiving) - began)
    finally:
        for process in started:
            process.kill()
        broker.kill()
        broker.wait()


def main(eddy: str, nats_server: str) -> None:
    eddy_broker = [eddy, "broker", "--listen", "127.0.0.1:{port}"]
    systems = {
        "Eddy": (eddy_broker, eddy_publisher, eddy_subscriber),
        "Eddy with asyncio": (eddy_broker, eddy_async_publisher, eddy_async_subscriber),
        "nats-py": (
            [nats_server, "-a", "127.0.0.1", "-p", "{port}"],
            nats_publisher,
            nats_subscriber,
        ),
        "eclipse-zenoh": ([sys.executable, __file__, "{port}"], zenoh_publisher, zenoh_subscriber),
    }
    rounds = [{name: measure(*system) for name, system in systems.items()} for _ in range(ROUNDS)]
    for name in systems:
        rates = [one[name] / 1000 for one in rounds]
        median, least, most = statistics.median(rates), min(rates), max(rates)
        print(f"{name}: {median:.0f} thousand a second ({least:.0f} to {most:.0f})")


if __name__ == "__main__":
    match sys.argv[1:]:
        case [port] if port.isdigit():
            with zenoh_session("router", int(port)):
                threading.Event().wait()
        case [eddy, nats_server]:
            main(eddy, nats_server)
        case _:
            sys.exit(__doc__)
