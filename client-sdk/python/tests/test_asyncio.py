import asyncio
import inspect

import pytest

import eddy_client as eddy


def test_both_clients_have_the_same_calls():
    def calls(client):
        public = [one for one in inspect.getmembers(client, inspect.isfunction) if one[0][0] != "_"]
        return {name: inspect.signature(call).parameters for name, call in public}

    assert calls(eddy.Client) == calls(eddy.AsyncClient)


def test_waits_that_are_cancelled_lose_nothing(broker):
    async def publish(client):
        for n in range(3000):
            await client.publish({"n": n})
            await asyncio.sleep(0)

    async def main():
        async with await eddy.connect_async(broker.address) as client:
            items, got = await client.subscribe(), []
            publishing = asyncio.create_task(publish(client))
            while len(got) < 3000:
                waiting = asyncio.create_task(items.next())
                for _ in range(len(got) % 3 + 1):
                    await asyncio.sleep(0)
                waiting.cancel()
                [outcome] = await asyncio.gather(waiting, return_exceptions=True)
                got += [outcome["n"]] if isinstance(outcome, dict) else []
            await publishing
            return got

    assert asyncio.run(main()) == list(range(3000))


def test_histories_groups_calls_sessions_and_files(broker, tmp_path):
    async def serve(jobs):
        async for job in jobs:
            with job:
                await job.reply_async({"n": job["ask"] * 2})

    async def main():
        client = await eddy.connect_async(broker.address)
        await client.add_store("n >= 0")
        async with await client.join_group("work", "ask >= 0") as jobs:
            serving = asyncio.create_task(serve(jobs))
            replies = await asyncio.gather(*(client.call({"ask": n}) for n in range(20)))
        await serving
        assert [reply["n"] for reply in replies] == list(range(0, 40, 2))
        assert len([item async for item in await client.request("n >= 0")]) == 20
        history = await client.history("n >= 36")
        assert [item["n"] async for item in history.past()] == [36, 38]

        (tmp_path / "a").write_bytes(b"abc")
        assert await client.download(await client.put(tmp_path / "a"), tmp_path / "b") == 3
        with pytest.raises(eddy.FilterError):
            await client.subscribe("(")
        await client.publish({"n": 99})
        client, [history] = await eddy.resume_async(await client.detach(), broker.address)
        async with client:
            assert await anext(history) == {"n": 99}

    asyncio.run(main())
