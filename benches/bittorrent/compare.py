"""Eddy beside BitTorrent, on the same limited links: compare.py EDDY

Three zones hang off one core router. Each has a router of its own, with a broker, and four hosts
that all fetch one file at the same time. The first zone's router has the file, as provider or as
seed. It needs root, `iproute2` and Debian's `python3-libtorrent`. Every machine is a network
namespace that is made here, with no way out.
"""

import filecmp
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import libtorrent

ZONES = range(3)
HOSTS = [(zone, host) for zone in ZONES for host in range(1, 5)]
FILE_BYTES = 32 << 20
BORDER_MBITS = 50
# Each host's rate down and up. The first is like the paper's.
ACCESS_MBITS = [(20, 2), (20, 20)]
LONGEST_SECONDS = 300

Process = subprocess.Popen[str]
# Makes one host's download, and returns the file's path.
Download = Callable[[], Path]


def address(zone: int, host: int) -> str:
    """Host 0 is the zone's router."""
    return f"10.78.{zone}.{4 * host + 2}"


class Network:
    """Its namespaces and processes go when the stack is closed."""

    def __init__(self, stack: ExitStack, down: int, up: int) -> None:
        self.stack = stack
        self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self.add("core")
        for zone in ZONES:
            self.add(f"{zone}.0")
            self.link("core", zone, 0, BORDER_MBITS, BORDER_MBITS)
            self.run("core", f"ip route add 10.78.{zone}.0/24 via {address(zone, 0)}")
        for zone, host in HOSTS:
            self.add(f"{zone}.{host}")
            self.link(f"{zone}.0", zone, host, down, up)

    def namespace(self, machine: str) -> str:
        return f"eddy-{self.folder.name}-{machine}"

    def add(self, machine: str) -> None:
        subprocess.run(["ip", "netns", "add", self.namespace(machine)], check=True)
        self.stack.callback(subprocess.run, ["ip", "netns", "delete", self.namespace(machine)])
        self.run(machine, "ip link set lo up && echo 1 > /proc/sys/net/ipv4/ip_forward")

    def link(self, parent: str, zone: int, host: int, down: int, up: int) -> None:
        child, cable, gateway = f"{zone}.{host}", f"to{zone}{host}", f"10.78.{zone}.{4 * host + 1}"
        self.run(parent, f"ip link add {cable} type veth peer uplink netns {self.namespace(child)}")
        ends = [(parent, cable, gateway, down), (child, "uplink", address(zone, host), up)]
        for machine, device, own, mbits in ends:
            self.run(machine, f"ip addr add {own}/30 dev {device} && ip link set {device} up")
            shape = f"tbf rate {mbits}mbit burst 32k latency 50ms"
            self.run(machine, f"tc qdisc add dev {device} root {shape}")
        self.run(child, f"ip route add default via {gateway}")

    def start(self, machine: str, *words: str | Path) -> Process:
        command = ["ip", "netns", "exec", self.namespace(machine), "timeout", str(LONGEST_SECONDS)]
        pipe = subprocess.PIPE
        process = subprocess.Popen([*command, *words], stdin=pipe, stdout=pipe, text=True)
        self.stack.enter_context(process)
        self.stack.callback(process.terminate)
        return process

    def run(self, machine: str, script: str) -> str:
        return finish(self.start(machine, "sh", "-c", script))

    def bytes_between_zones(self) -> int:
        counter = "cat /sys/class/net/uplink/statistics/tx_bytes"
        return sum(int(self.run(f"{zone}.0", counter)) for zone in ZONES)


def finish(process: Process) -> str:
    output, _ = process.communicate()
    if process.returncode != 0:
        sys.exit(f"{process.args!r} failed")
    return output


def expect(process: Process, words: str) -> None:
    if process.stdout is None or words not in process.stdout.readline():
        sys.exit(f"{process.args!r} did not say {words!r}")


def with_eddy(network: Network, source: Path) -> list[Download]:
    eddy, brokers = sys.argv[1], [f"{address(zone, 0)}:7440" for zone in ZONES]
    for zone, own in enumerate(brokers):
        flags = ["--name", f"b{zone}", "--listen", own, "--insecure", "--set", "log=error"]
        flags += ["--set", f"overlay.zone=z{zone}", "--data-dir", f"{network.folder}/b{zone}"]
        flags += [word for peer in brokers[:zone] for word in ("--peer", peer)]
        expect(network.start(f"{zone}.0", eddy, "broker", *flags), "listening")
    finish(network.start("0.0", eddy, "put", source, "-b", brokers[0]))
    for zone, own in enumerate(brokers):
        while not network.start(f"{zone}.0", eddy, "files", "-b", own).communicate()[0]:
            time.sleep(0.1)

    def download(zone: int, host: int) -> Download:
        def get() -> Path:
            out, machine = network.folder / f"{zone}.{host}", f"{zone}.{host}"
            finish(network.start(machine, eddy, "get", source.name, "-o", out, "-b", brokers[zone]))
            return out

        return get

    return [download(*host) for host in HOSTS]


def with_bittorrent(network: Network, source: Path) -> list[Download]:
    files, torrent = libtorrent.file_storage(), network.folder / "torrent"
    libtorrent.add_files(files, str(source))
    draft = libtorrent.create_torrent(files)
    libtorrent.set_piece_hashes(draft, str(source.parent))
    torrent.write_bytes(libtorrent.bencode(draft.generate()))
    swarm = [(0, 0), *HOSTS]

    def download(zone: int, host: int) -> Download:
        folder = network.folder / f"{zone}.{host}" if host else source.parent
        earlier = [address(*other) for other in swarm[: swarm.index((zone, host))]]
        program = [sys.executable, str(Path(__file__).with_name("peer.py"))]
        own = address(zone, host)
        peer = network.start(f"{zone}.{host}", *program, torrent, folder, own, *earlier)
        expect(peer, "ready")

        def get() -> Path:
            print(file=peer.stdin, flush=True)
            expect(peer, "done")
            return folder / source.name

        return get

    return [download(*peer) for peer in swarm][1:]


def measure(
    system: Callable[[Network, Path], list[Download]], down: int, up: int
) -> tuple[float, float]:
    """The mean download time, and the traffic between zones in copies of the file."""
    with ExitStack() as stack:
        network = Network(stack, down, up)
        source = network.folder / "image"
        source.write_bytes(os.urandom(FILE_BYTES))
        downloads = system(network, source)
        before, began = network.bytes_between_zones(), time.monotonic()
        with ThreadPoolExecutor(len(downloads)) as pool:
            ends = list(pool.map(lambda get: (get(), time.monotonic() - began), downloads))
        crossed = network.bytes_between_zones() - before
        if not all(filecmp.cmp(source, path, shallow=False) for path, _ in ends):
            sys.exit("a download differs from the file")
        return statistics.mean(seconds for _, seconds in ends), crossed / FILE_BYTES


def main() -> None:
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    for down, up in ACCESS_MBITS:
        for name, system in (("Eddy", with_eddy), ("BitTorrent", with_bittorrent)):
            seconds, copies = measure(system, down, up)
            result = f"{seconds:.1f} s, {copies:.2f} copies between zones"
            print(f"{down} Mbit/s down and {up} up, {name}: {result}", flush=True)


if __name__ == "__main__":
    main()
