"""The air as plain streams, used as a foreign modem would: through pyzmq alone."""

import json
import socket
import threading
from contextlib import closing, contextmanager

import numpy as np
import pytest
import zmq
from command_line import start
from scipy.signal import correlate

from sim_backend.errors import AirError
from sim_backend.settings import AirSettings, Band
from sim_backend.streams import StreamServer

BAND = Band(sample_rate_hz=20e6, carrier_hz=2.4e9)


@pytest.fixture
def modem():
    """Opens the "tx" or "rx" socket of a role."""
    context, sockets = zmq.Context(), []

    def open_socket(addresses, way):
        end = context.socket(zmq.PUSH if way == "tx" else zmq.PULL)
        sockets.append(end)
        end.rcvtimeo = end.sndtimeo = 60_000
        end.hwm = 4
        (end.bind if way == "tx" else end.connect)(addresses[way])
        return end

    yield open_socket
    context.destroy(linger=0)


@contextmanager
def serving(band=BAND, **settings):
    stop = threading.Event()
    with closing(StreamServer(AirSettings(channel="awgn", ppm=0, **settings), band)) as server:
        thread = threading.Thread(target=server.serve, args=[stop])
        thread.start()
        try:
            yield server.addresses
        finally:
            stop.set()
            thread.join()


def burst(seed, count=5000):
    """Band-limited noise at the nominal level."""
    spectrum = np.exp(2j * np.pi * np.random.default_rng(seed).random(count))
    samples = np.fft.ifft(spectrum * (abs(np.fft.fftfreq(count)) < 0.2))
    return (0.25 * samples / samples.std()).astype("<c8")


def drain(rx):
    messages = [rx.recv()]
    while rx.poll(800):
        messages.append(rx.recv())
    return np.frombuffer(b"".join(messages), "<c8")


def find(sent, heard):
    """The stretch that is most like what was sent, and how many samples follow it."""
    at = abs(correlate(heard, sent, "valid")).argmax()
    match = heard[at : at + sent.size]
    assert abs(np.vdot(sent, match)) > 0.9 * np.linalg.norm(sent) * np.linalg.norm(match)
    return match, heard.size - at - sent.size


def test_one_direction_with_odd_messages_after_rubbish(modem):
    with serving() as at:
        tx, rx = modem(at["a"], "tx"), modem(at["b"], "rx")
        tx.send(b"")
        tx.send(np.array([np.nan, np.inf, -1e38], "<f4").tobytes() + b"x")
        assert np.isfinite(drain(rx)).all()
        data = burst(1).tobytes()
        for begin in range(0, len(data), 1001):
            tx.send(data[begin : begin + 1001])
        match, after = find(burst(1), drain(rx))
    assert 20 * np.log10(match.std()) == pytest.approx(-22, abs=1)
    assert after >= 16_384


def test_both_directions_with_two_antennas(modem):
    band = BAND.model_copy(update={"tx_antennas": 2, "rx_antennas": 2})
    with serving(band, si_db=-np.inf) as at:
        senders = [modem(at[role], "tx") for role in "ab"]
        ends = [modem(at[role], "rx") for role in "ba"]
        while not all(end.poll(100) for end in ends):  # until both are certainly listening
            senders[0].send(bytes(16 * 4096))
        for seed, tx in enumerate(senders):
            tx.send(np.stack([burst(seed), np.zeros(5000, "<c8")], axis=1).tobytes())
        heard = [drain(end) for end in ends]
    for seed in range(2):
        find(burst(seed), heard[seed][1::2])


def test_a_stalled_receiver_holds_the_transmitter_back_and_loses_nothing(modem):
    with serving() as at:
        tx, rx = modem(at["a"], "tx"), modem(at["b"], "rx")
        message, sent = burst(1, 8192).tobytes(), 1
        tx.send(message)
        assert rx.poll(60_000)
        while tx.poll(700, zmq.POLLOUT):
            tx.send(message)
            sent += 1
            assert sent < 2000, "128 MB went in while nothing came out"
        assert drain(rx).size > sent * 8192


def test_bad_ports_are_refused():
    with pytest.raises(AirError, match="0 for free ones"):
        StreamServer(AirSettings(), BAND, 65535)
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(AirError, match="in use"):
        StreamServer(AirSettings(), BAND, taken.getsockname()[1] - 1)


def test_the_command(modem, tmp_path):
    options = "--streams", "--base-port", 0, "--ppm", 0, "--channel", "awgn", "--json"
    with start("channel", *options, cwd=tmp_path) as process:
        try:
            at = json.loads(process.stdout.readline())["streams"]
            modem(at["b"], "tx").send(burst(3).tobytes())
            find(burst(3), drain(modem(at["a"], "rx")))
        finally:
            process.kill()
