"""Real brokers, from the binary that EDDY_BINARY names."""

import os
import subprocess

import pytest

import eddy_client


class Broker:
    def __init__(self, arguments):
        command = [os.environ["EDDY_BINARY"], "broker", "--listen", "127.0.0.1:0", *arguments]
        self.process = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
        self.address = self.process.stdout.readline().removeprefix("listening on ").strip()
        assert self.address

    def kill(self):
        self.process.kill()
        self.process.communicate()


@pytest.fixture
def start_broker():
    started = []

    def start(*arguments):
        started.append(Broker(arguments))
        return started[-1]

    yield start
    for broker in started:
        if broker.process.poll() is None:
            broker.kill()


@pytest.fixture
def broker(start_broker):
    return start_broker()


@pytest.fixture
def client(broker):
    with eddy_client.connect(broker.address) as client:
        yield client
