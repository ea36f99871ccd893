"""One BitTorrent peer: peer.py TORRENT FOLDER ADDRESS [OTHER]...

It prints `ready`, and joins the swarm at its first line of input. It prints `done` once it has the
file, and seeds until its input ends. It talks only to the peers that it is given.
"""

import sys
import time

import libtorrent

PORT = 6881


def main(torrent: str, folder: str, address: str, *others: str) -> None:
    discovery = ("enable_dht", "enable_lsd", "enable_upnp", "enable_natpmp")
    settings: dict[str, object] = dict.fromkeys(discovery, False)
    settings |= {"listen_interfaces": f"{address}:{PORT}", "dht_bootstrap_nodes": ""}
    session = libtorrent.session(settings)
    handle = session.add_torrent({"ti": libtorrent.torrent_info(torrent), "save_path": folder})
    states = libtorrent.torrent_status
    while handle.status().paused or handle.status().state not in (
        states.downloading,
        states.seeding,
    ):
        time.sleep(0.05)
    print("ready", flush=True)
    if not sys.stdin.readline():
        return
    for other in others:
        handle.connect_peer((other, PORT))
    while not handle.status().is_seeding:
        time.sleep(0.05)
    print("done", flush=True)
    sys.stdin.read()


if __name__ == "__main__":
    main(*sys.argv[1:])
