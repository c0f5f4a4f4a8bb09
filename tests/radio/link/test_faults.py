import contextlib
import itertools
import lzma
from pathlib import Path

import faults
import numpy as np
import pytest
from bench_link import Bench, Bytes
from hypothesis import given, settings
from hypothesis import strategies as st

from dsp.modem.format1.coding import OldHeader
from dsp.modem.frames import Attempt, Frame, Unit, ended_frames
from dsp.modem.loading import Group
from dsp.modem.precoding import Precoding
from dsp.modem.receiver import Receiver
from dsp.modem.report import Report
from dsp.waveform.control import Control, Feedback, Header, Part
from dsp.waveform.layout import Layout
from radio.apps.files import FileExchange
from radio.devices.base import Block
from radio.errors import UserError
from radio.link.arq import Reassembler, Sender
from radio.link.lanes import Inbox, Outbox, parse_block
from radio.link.messages import Filler, Splitter
from radio.link.node import Node
from radio.offline.streams import SegmentStream
from radio.profiles import load_profile

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
SHORT = "frame_symbols=16"


@pytest.mark.parametrize("fault", faults.FAULTS, ids=lambda fault: fault.__name__)
def test_the_link_comes_back_and_no_byte_is_wrong(fault):
    rng = np.random.default_rng(1)

    def strike(role, step, block):
        return fault(block, rng) if 10 <= step < 24 and (role == "b" or step > 18) else block

    bench = Bench(SHORT, size=350_000, fault=strike)
    assert bench.run(150)
    assert bench.intact()
    assert min(bench.steps.values()) > 24, "the fault should fall inside the transfer"
    counted = "invalid samples" in bench.summary("b")["device_events"]
    assert counted == (fault is faults.not_numbers)


@pytest.mark.parametrize("lost", [8, 15, 17, 20], ids="block {}".format)
def test_a_dropped_block_costs_only_the_units_that_it_falls_in(lost):
    """The first of these falls in the first frame heard, which sets the gain."""
    reads = itertools.count(1)

    def drop(role, step, block):
        return None if role == "a" and next(reads) == lost else block

    bench = Bench("frame_symbols=8", "link.receiver=mmse", size=None, fault=drop)
    bench.run(40)
    assert 1 <= bench.summary("a")["lost_blocks"] <= 3


def test_data_flows_under_a_tone_that_never_ends():
    bench = Bench(SHORT, fault=lambda role, step, block: faults.tone(block, None))
    assert bench.run(120)
    assert bench.intact()


@pytest.mark.parametrize("role", "ab")
def test_a_restarted_node_resumes_the_files(role, tmp_path):
    bench = Bench(SHORT, size=600_000)

    def begin(role, seed):
        files = FileExchange(tmp_path / role, tmp_path / f"to-{role}")
        bench.join(role, Node(bench.profile, role, files, seed))

    for each, data in bench.sent.items():
        (tmp_path / each).write_bytes(data)
        begin(each, 1)
    while bench.nodes[role].application.received_bytes < 400_000:
        bench.step()
    frames = bench.steps[role]
    bench.nodes[role].application.close()
    begin(role, 2)
    assert bench.run(frames + 4), "starting over would take longer than this"
    assert (tmp_path / "to-a/b").read_bytes() == bench.sent["b"]
    assert (tmp_path / "to-b/a").read_bytes() == bench.sent["a"]


def test_a_node_alone_never_takes_its_own_leakage_for_a_peer():
    bench = Bench(SHORT, "switches=false", "si_db=5")
    bench.air.detach("b")
    del bench.nodes["b"]
    bench.run(40)
    assert bench.nodes["a"].session is None
    assert "no signal" in bench.nodes["a"].trouble()


def test_frames_of_an_earlier_run_deliver_nothing():
    heard = []
    earlier = Bench(
        SHORT, fault=lambda role, step, block: (role == "b" and heard.append(block)) or block
    )
    assert earlier.run(60)
    node = Node(earlier.profile, "b", Bytes(b"", 1), seed=2)
    listener = Receiver(node.layout, "b")
    for block in heard:
        node.receive(block)
    frames = [f for block in heard for f in ended_frames(listener.push(block.time, block.samples))]
    assert sum(frame.blocks > frame.lost_blocks for frame in frames) > 5
    assert node.application.got == b""


@pytest.mark.parametrize(
    ("setting", "role", "cause"),
    [
        ("pair=other", "b", "another pair"),
        ("alpha=0.935", "b", "another profile"),
        ("pair=zims", "a", "also has role a"),
    ],
)
def test_a_stranger_is_named_and_not_served(setting, role, cause):
    bench = Bench(SHORT)
    bench.join("b", Node(load_profile("sim", [SHORT, setting]), role, Bytes(b"x", 1), seed=3))
    bench.run(70)
    assert cause in bench.nodes["b"].trouble()
    assert [node.session for node in bench.nodes.values()] == [None, None]


def another_pair(*settings):
    """What each role would hear of a pair in mid-transfer."""
    heard = {"a": [], "b": []}

    def listen(role, step, block):
        heard[role].append(block.samples)
        return block

    pair = Bench(SHORT, "si_db=off", "ppm=-9", *settings, size=None, fault=listen, seed=9)
    pair.run(130)
    skipped = 10 * pair.nodes["a"].layout.frame_samples
    return {role: np.hstack(blocks)[:, skipped:] for role, blocks in heard.items()}


@pytest.mark.parametrize("name", ["zims", "other"])
@pytest.mark.parametrize(("level_db", "until"), [(-12, 120), (10, 25)])
def test_a_pair_that_is_already_on_the_channel_is_talked_past_or_waited_out(name, level_db, until):
    heard = another_pair(f"pair={name}")

    def mix(role, step, block):
        gain = 10 ** (level_db / 20) * (step < until)
        theirs = heard[role][:, block.time :][:, : block.samples.shape[1]]
        return faults.changed(block, block.samples * (step > 12) + gain * theirs)

    bench = Bench(SHORT, fault=mix)
    bench.run(12)
    for node in bench.nodes.values():
        assert node.session is None
        assert "link.pair" in node.trouble()
    assert bench.run(100)
    assert bench.intact()


def test_two_nodes_in_role_b_are_told_so():
    bench = Bench("frame_symbols=8")
    bench.join("a", Node(bench.profile, "b", Bytes(b"x", 1), seed=3))
    bench.run(150)
    assert all("also has role b" in node.trouble() for node in bench.nodes.values())


def test_a_carrier_out_of_range_is_named():
    bench = Bench(SHORT, "ppm=60", "max_ppm=20")
    bench.run(8)
    assert "-144 kHz is out of range" in bench.nodes["b"].trouble()


def test_counters_wrap_and_phase_is_exact_after_a_day(monkeypatch):
    fresh = Bench(SHORT, size=200_000)
    assert fresh.run(60)
    # Frame numbers start from the session number.
    monkeypatch.setattr(Node, "_draw_session", lambda node: 2**32 - 12 - (node.role == "b"))
    aged = Bench(SHORT, f"clock_start={86_400 * 20_000_000}", size=200_000)
    assert aged.run(60)
    assert aged.intact()
    assert aged.nodes["b"].statistics.latest.header.number < 100
    assert aged.summary("a")["evm_db"] == pytest.approx(fresh.summary("a")["evm_db"], abs=0.3)


fuzz = settings(derandomize=True, max_examples=200, deadline=None)


@fuzz
@given(st.binary(min_size=21, max_size=21))
def test_any_word_is_refused_or_survives_packing(word):
    header = Header.unpack(bytes([word[0] & 0xF0 | 2]) + word[1:])
    assert header is None or Header.unpack(header.pack()) == header
    control = Control.unpack(word)
    assert control is None or Control.unpack(control.pack()) == control
    assert control is None or all(part.code.payload_bytes > 0 for part in control.parts)
    old = OldHeader.unpack(b"\x01" + (word * 2)[:35])
    assert old is None or old.scheme.information_bits > 0


@fuzz
@given(st.lists(st.tuples(st.integers(0, 4095), st.integers(0, 3), st.binary(max_size=60))))
def test_any_blocks_give_no_more_than_they_hold(blocks):
    reassembler, inbox, data = Reassembler(), Inbox(), b""
    for number, kind, body in blocks:
        pieces, stream = parse_block(bytes([kind]) + body)
        data += b"".join(inbox.take(piece) or b"" for piece in pieces)
        if reassembler.is_wanted(number):
            data += reassembler.take(number, stream)
        assert len(reassembler.requests()) <= 2
    unit = Unit(0, attempts=[Attempt(Part(), bytes(4) + body) for _, _, body in blocks])
    old = SegmentStream(0).take(Frame(1, 0, 0, 0.0, units=[unit]))[0]
    assert max(len(data), len(old)) <= sum(len(body) for _, _, body in blocks)
    assert sum(len(message) + 2 for message in Splitter().feed(data)) <= len(data)


@fuzz
@given(
    st.lists(
        st.tuples(st.integers(0, 9), st.lists(st.tuples(st.integers(0, 9), st.integers(1, 15)))),
        max_size=12,
    )
)
def test_any_feedback_leaves_the_sender_filling_units(feedbacks):
    sender, loading = Sender(Outbox(Filler())), [Group(4, np.arange(3000))]
    for serial, (next_block, missing) in enumerate(feedbacks):
        sender.acknowledge(Feedback(serial, next_block, tuple(missing[:2])))
        parts, _ = sender.fill(serial, loading, 0.5)
        assert 0 < sum(part.shares for part in parts) <= 64


@fuzz
@given(
    st.binary(min_size=8, max_size=8),
    st.lists(st.tuples(st.integers(0, 133), st.integers(0, 255)), max_size=3),
)
def test_a_damaged_report_is_refused_or_gives_a_whole_format(taps, damage):
    packed = bytearray(
        bytes([1, 0, 0, 0, 1, 1, 3, 0, 56, 0]) + taps + bytes(4) + b"\x04" * 56 + b"\x40" * 56
    )
    for position, value in damage:
        packed[position] = value
    with contextlib.suppress(ValueError):
        precoding = Precoding.of(Layout.plan(), Report.unpack(bytes(packed)))
        assert np.isfinite(precoding.matrices).all()
        assert precoding.streams


def test_a_peer_of_air_format_1_is_told_to_upgrade():
    stored = Path(__file__).parents[2] / "stored/air-format-1/tx.cf32.xz"
    frame = np.frombuffer(lzma.decompress(stored.read_bytes()), np.complex64)
    node = Node(load_profile("sim"), "b", Bytes(b"", 1), seed=1)
    node.receive(Block(0, np.tile(frame, 3)[None]))
    assert node.session is None
    assert "air format 1" in node.trouble()
    assert "upgrade" in node.trouble()


def test_a_peer_that_carries_something_else_is_an_error(tmp_path):
    bench = Bench(SHORT)
    bench.join("b", Node(bench.profile, "b", FileExchange(None, tmp_path), seed=1))
    with pytest.raises(UserError, match="the peer sent"):
        bench.run(20)


@pytest.mark.parametrize("weak", ["a", "b"])
def test_a_link_starts_with_one_direction_30_db_weaker_than_the_other(weak):
    rng = np.random.default_rng(0)

    def fault(role, step, block):
        level = faults.LEVEL * (role == weak)
        return faults.changed(block, block.samples + level * faults.noise(block, rng))

    bench = Bench("snr_db=30", "auto_gain=false", size=20_000, fault=fault)
    assert bench.run(30)
    assert bench.intact()
