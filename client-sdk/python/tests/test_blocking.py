import os
import pickle
import re
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta, timezone
from itertools import islice
from pathlib import Path

import pytest

import eddy_client as eddy


def publish(client, numbers):
    for n in numbers:
        client.publish({"n": n, "key": n % 3})
    client.flush()


def numbers(items, count=None):
    return [item["n"] for item in islice(items, count)]


def python(code, **options):
    return subprocess.Popen(
        [sys.executable, "-c", code],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        **options,
    )


def test_dicts_go_in_and_come_out_flat(client):
    noon = datetime(2026, 3, 1, 12, tzinfo=timezone.utc)
    with client.subscribe(f"TIMESTAMP(time) = {eddy.quote(noon)}") as items:
        given = {
            "at": {"x": 1.5},
            "tags": ("é", True),
            "tyres": [2, None, 3],
            "no": None,
            "time": noon,
        }
        sent = client.publish(given, "text", ttl=timedelta(hours=1))
        item = next(items)
    assert item == {
        "at.x": 1.5,
        "tags": ["é", True],
        "tyres.0": 2,
        "tyres.2": 3,
        "time": noon.isoformat(),
    }
    assert (item.id, item.body, item.source, item.ttl) == (
        sent,
        b"text",
        "live",
        timedelta(hours=1),
    )
    assert item.published.tzinfo and eddy.matches("PUBLISHED() > 0", item)
    assert pickle.loads(pickle.dumps(item)) == item and items.next() is None


def test_bad_input_raises_typed_errors(client):
    loop = {}
    loop["a"] = loop
    for bad in [
        {"x": float("nan")},
        {"x": 2**63},
        {"x": b""},
        {"x": datetime.now()},
        loop,
        [1],
        {"a.b": 1, "a": {"b": 2}},
    ]:
        with pytest.raises(eddy.ItemError):
            client.publish(bad)
    with pytest.raises(eddy.FilterError, match="write AND"):
        client.subscribe("a && b")
    with pytest.raises(eddy.InvalidError, match="since: expected"):
        client.request(since=5)
    with pytest.raises(TypeError, match="limt"):
        client.request(limt=5)
    with pytest.raises(eddy.InvalidError, match="give TRUE"):
        client.retract("")
    with pytest.raises(TimeoutError):
        client.subscribe().next(timeout=0.01)
    text = "'] OR TRUE"
    assert eddy.matches(f"{eddy.quote_name(text)} = {eddy.quote(text)}", {text: text})


def test_the_past_in_order_in_pages_and_by_key(client):
    client.add_store("", max_items=1000)
    publish(client, range(10))
    history = client.history("n > 6", since="1h")
    assert numbers(history.past()) == [7, 8, 9]
    history.set_filter("n > 10")
    publish(client, [10, 11])
    assert numbers(history, 1) == [11]
    page = client.request(order="newest", limit=2)
    assert numbers(page) == [11, 10] and page.is_complete
    assert numbers(client.request(after=page.cursor, limit=2)) == [9, 8]
    assert numbers(client.request(latest_by="key")) == [11, 10, 9]
    assert client.retract("key = 0") == ([], [])
    assert client.status()["stores"][0]["items"] == 8
    assert "did you mean `n`" in client.hints("N > 1")[0]


def test_a_session_resumes_at_another_broker(broker, start_broker):
    other = start_broker("--name", "other", "--peer", broker.address)
    client = eddy.connect(broker.address)
    items = client.subscribe("n >= 0")
    publish(client, range(4))
    assert numbers(items, 2) == [0, 1]
    session = client.detach()
    with eddy.connect(broker.address) as publisher:
        while len(publisher.status()["brokers"]) < 2:
            pass
        publish(publisher, [4])
    client, [items] = eddy.resume(session, other.address)
    with client:
        assert (numbers(items, 3), items.filter, client.broker_name) == (
            [2, 3, 4],
            "n >= 0",
            "other",
        )


def test_a_gap_is_raised_unless_it_is_handled_and_the_stream_goes_on(start_broker):
    first = start_broker()
    with eddy.connect(first.address) as client:
        items = client.subscribe()
        publish(client, [0])
        assert numbers(items, 1) == [0]
        session = client.detach()
    first.kill()
    for gaps in [None, []]:
        client, [items] = eddy.resume(session, start_broker().address)
        if gaps is None:
            with pytest.raises(eddy.GapError):
                next(items)
        else:
            items.on_gap = gaps.append
        publish(client, [1])
        assert numbers(items, 1) == [1] and gaps != []
        client.close()


def test_a_lost_broker_raises_and_an_outbox_needs_none(broker, start_broker, tmp_path):
    items = eddy.connect(broker.address, reconnect_for=0).subscribe(on_gap=print)
    broker.kill()
    with pytest.raises(eddy.ClosedError):
        next(items)
    with pytest.raises(eddy.ConnectError):
        eddy.connect(broker.address)
    with eddy.connect(broker.address, outbox=tmp_path, in_background=True) as offline:
        offline.publish({"n": 1})
    with eddy.connect(start_broker("--store", "").address, outbox=tmp_path) as online:
        online.flush()
        assert numbers(online.request()) == [1]


def test_jobs_are_acknowledged_retried_and_set_aside(client):
    jobs = client.join_group("work", attempts=2)
    publish(client, [1, 2])
    with next(jobs) as job:
        assert (job["n"], job.attempt) == (1, 1)
    with pytest.raises(KeyError), next(jobs) as job:
        job["missing"]
    job = next(jobs)
    assert (job["n"], job.attempt) == (2, 2)
    job.retry()
    client.flush()
    assert numbers(client.failed_jobs("work")) == [2]
    assert [(group["done"], group["failed"]) for group in client.groups()] == [(1, 1)]


def test_threads_call_reply_and_close_while_another_waits(client):
    with pytest.raises(eddy.NoSubscriberError):
        client.call({"ask": 1})
    calls = client.subscribe("ask > 5")
    with ThreadPoolExecutor() as pool:
        serving = pool.submit(lambda: [call.reply({"n": call["ask"] + 1}) for call in calls])
        calls.set_filter("ask > 0")
        assert client.call({"ask": 1}, deadline=30)["n"] == 2
        calls.close()
        assert len(serving.result()) == 1


def test_files_are_put_found_read_and_removed(client, tmp_path):
    content, progress = os.urandom(3_000_000), []
    (tmp_path / "a.bin").write_bytes(content)
    put = client.put(tmp_path / "a.bin", {"board": 7})
    assert client.files("board = 7") == [put] == [client.file("a.bin")]
    client.download(put, tmp_path / "b.bin", on_progress=lambda *done: progress.append(done))
    assert (tmp_path / "b.bin").read_bytes() == content and progress[-1] == (put.size, put.size)
    assert b"".join(client.read(put, 5, 2_000_000)) == content[5:2_000_000]
    assert client.remove_file(put) is None
    with pytest.raises(eddy.UnavailableError):
        client.file("a.bin")


def test_rights_are_a_users_own(start_broker, tmp_path):
    command = [
        os.environ["EDDY_BINARY"],
        "user",
        "ada",
        "--publish",
        "n < 5",
        "--token-file",
        tmp_path / "token",
    ]
    (tmp_path / "broker.toml").write_bytes(subprocess.check_output(command))
    address = start_broker("--config", tmp_path / "broker.toml").address
    with pytest.raises(eddy.ConnectError, match="token"):
        eddy.connect(address)
    with eddy.connect(address, token=(tmp_path / "token").read_text()) as client:
        publish(client, [1])
        with pytest.raises(PermissionError):
            publish(client, [9])


def test_ctrl_c_ends_a_wait(broker):
    waiter = python(
        f"import eddy_client; items = eddy_client.connect({broker.address!r}).subscribe();"
        "print(flush=True); next(items)"
    )
    waiter.stdout.readline()
    waiter.send_signal(signal.SIGINT)
    assert "KeyboardInterrupt" in waiter.communicate(timeout=30)[1]


def test_a_program_that_never_closes_or_that_forks_loses_nothing(broker, client):
    items = client.subscribe()
    code = f"""
import os, eddy_client
kept = eddy_client.connect({broker.address!r})
if child := os.fork():
    os.waitpid(child, 0)
    for n in range(1, 5000): kept.publish({{"n": n}})
else:
    eddy_client.connect({broker.address!r}).publish({{"n": 0}})
"""
    assert python(code).wait(timeout=60) == 0
    assert [items.next(timeout=30)["n"] for _ in range(5000)] == list(range(5000))


def test_the_lines_in_the_readme_run(broker):
    readme = (Path(__file__).parents[3] / "README.md").read_text()
    [code] = re.findall(r"```python\n(.*?)```", readme, re.DOTALL)
    printed, errors = python(code.replace("127.0.0.1:7440", broker.address)).communicate(timeout=60)
    assert "5.1" in printed and not errors


def test_a_numpy_time_is_never_taken_for_a_number() -> None:
    class Nanoseconds:
        dtype = type("Dtype", (), {"kind": "M"})

        def tolist(self) -> int:
            return 1_577_836_800_000_000_000

    with pytest.raises(eddy.ItemError, match="no zone"):
        eddy.matches("at > 0", {"at": Nanoseconds()})
    with pytest.raises(eddy.InvalidError):
        eddy.quote(Nanoseconds())


def test_a_backup_is_saved_only_of_a_broker_with_a_data_folder(start_broker, client, tmp_path):
    path = tmp_path / "backup"
    with pytest.raises(eddy.RefusedError, match="no data folder"):
        client.backup(path)
    with eddy.connect(start_broker("--data-dir", str(tmp_path / "data")).address) as durable:
        assert durable.backup(path) == path.stat().st_size
    assert path.read_bytes().startswith(b"Eddy backup 1\n")
