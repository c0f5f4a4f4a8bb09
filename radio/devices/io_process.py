"""The process that owns a radio. Whatever ends it or its node, the radio is muted first."""

import signal
import sys
import threading
from contextlib import suppress
from multiprocessing.connection import Connection
from queue import Full, Queue

from radio.devices import wire
from radio.devices.base import Block, Driver, Event
from radio.errors import explain
from radio.process import prepare_process
from radio.profiles import Profile, profile_from_toml

QUEUED_BLOCKS = 256


def _open(profile: Profile) -> Driver:
    if profile.device.kind == "pluto":
        from radio.devices.pluto import PlutoDriver

        return PlutoDriver(profile, profile.device.uri)
    from radio.devices.soapy import SoapyDriver

    return SoapyDriver(profile, profile.device.uri)


def _forward(blocks: "Queue[Block]", connection: Connection, sending: threading.Lock) -> None:
    """A thread of its own, so that a node which is slow to read never holds up the radio."""
    with suppress(OSError):
        while True:
            block = blocks.get()
            with sending:
                wire.send(connection, {"time": block.time, "events": block.events}, block.samples)


def _stream(driver: Driver, connection: Connection, sending: threading.Lock) -> None:
    blocks: Queue[Block] = Queue(QUEUED_BLOCKS)
    threading.Thread(target=_forward, args=(blocks, connection, sending), daemon=True).start()
    unreported: tuple[Event, ...] = ()
    while True:
        while connection.poll():
            message = wire.receive(connection)
            if "gain_db" in message:
                driver.set_gain(message["gain_db"])
            else:
                driver.write(wire.as_burst(message))
        if block := driver.read(1 << 15):
            try:
                blocks.put_nowait(Block(block.time, block.samples, unreported + block.events))
                unreported = ()
            except Full:
                unreported = tuple({*unreported, *block.events, "overflow"})


def _serve(connection: Connection, sending: threading.Lock) -> None:
    driver = _open(profile_from_toml(wire.receive(connection)["profile"]))
    try:
        wire.send(connection, {"findings": driver.findings})
        wire.receive(connection)
        time = driver.start()
        started = {"time": time, "lead_samples": driver.lead_samples, "findings": driver.findings}
        wire.send(connection, started)
        _stream(driver, connection, sending)
    finally:
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, signal.SIG_IGN)
        driver.close()


def main() -> None:
    prepare_process()
    connection, sending = Connection(int(sys.argv[1])), threading.Lock()
    try:
        _serve(connection, sending)
    except (EOFError, KeyboardInterrupt):
        pass
    except Exception as error:
        message = explain(error)
        if message is None:
            raise
        with suppress(OSError), sending:
            wire.send(connection, {"fatal": message})


if __name__ == "__main__":
    main()
