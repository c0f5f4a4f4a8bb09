"""`zims tx` and `zims rx`: the modem on files of samples."""

import itertools
import math
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from radio.cli import common
from radio.cli.common import RoleChoice
from radio.errors import UserError

if TYPE_CHECKING:
    from dsp.arrays import Samples
    from radio.captures.capture import Capture

LISTED_LOSSES = 20


def tx(
    file: Annotated[Path, typer.Argument(help="The file to send.", show_default=False)],
    out: Annotated[Path, typer.Option(help="The waveform to write, such as x.cf32.")],
    role: Annotated[
        RoleChoice, typer.Option(case_sensitive=False, help="The sender.")
    ] = RoleChoice.a,
    mcs: common.Mcs = None,
    profile: common.ProfileName = "sim",
    settings: common.Settings = None,
    as_json: common.Json = False,
) -> None:
    """Write the open-loop waveform that carries a file."""
    from radio.captures.raw import replacing, write_samples
    from radio.link.files import FileExchange
    from radio.link.offline import modulate
    from radio.text import printable

    loaded = common.load(profile, settings, mcs=mcs)
    _refuse_same_file(file, out)
    frames = 0
    with (
        closing(FileExchange(file, None, one_way=True)) as files,
        replacing(out) as stream,
        common.progress_bars() as bars,
    ):
        task = bars.add_task("modulating", total=files.send_size)
        for frame in modulate(loaded, role.value, files):
            write_samples(stream, frame)
            frames += 1
            bars.update(task, completed=files.sent_bytes)
    samples, rate_hz = frames * loaded.layout().frame_samples, loaded.radio.sample_rate_hz
    result = {"bytes": files.send_size, "frames": frames, "samples": samples}
    text = (
        f"{files.send_size:,} bytes in {frames} frames: {samples:,} samples, "
        f"{samples / rate_hz:.3g} s at {rate_hz / 1e6:g} MS/s, in {printable(str(out))}"
    )
    common.finish({"ok": True, "out": str(out), "sample_rate_hz": rate_hz} | result, text, as_json)


def rx(
    capture: Annotated[Path, typer.Argument(help="The samples to read.", show_default=False)],
    out: Annotated[Path, typer.Option(help="Where to store the recovered file.")],
    role: Annotated[
        RoleChoice, typer.Option(case_sensitive=False, help="The receiver.")
    ] = RoleChoice.b,
    rate: Annotated[
        str | None, typer.Option(metavar="HZ", help="The capture's rate, like 20e6 or '20 MS/s'.")
    ] = None,
    form: Annotated[
        str | None,
        typer.Option("--format", help="cf32, cs16, cs8, cu8, npy or sigmf, if no suffix tells."),
    ] = None,
    receiver: common.ReceiverName = None,
    profile: common.ProfileName = "sim",
    settings: common.Settings = None,
    as_json: common.Json = False,
) -> None:
    """Recover a file from a capture, at any scale and offset."""
    from radio.captures.reading import open_capture, parse_rate
    from radio.link.offline import demodulate
    from radio.text import printable

    loaded = common.load(profile, settings, receiver=receiver)
    _refuse_same_file(capture, out)
    antennas = loaded.radio.rx_antennas
    with (
        open_capture(capture, rate_hz=parse_rate(rate), form=form, antennas=antennas) as opened,
        common.progress_bars() as bars,
    ):
        _refuse_same_file(opened.path, out)
        _check_fit(opened, loaded.radio.sample_rate_hz, antennas)
        task = bars.add_task("demodulating", total=opened.count)

        def chunks() -> Iterator["Samples"]:
            bars.reset(task)
            for chunk in opened.chunks():
                bars.advance(task, chunk.shape[1])
                yield chunk

        recovery = demodulate(loaded, role.value, chunks(), out, again=chunks)
    summary = recovery.statistics.summary(loaded.radio.sample_rate_hz)
    lost = [{"frame": number, "reason": why} for number, why in sorted(recovery.lost.items())]
    result = {"ok": not recovery.error, "error": recovery.error, "samples": recovery.samples}
    text = ""
    if recovery.error:
        for loss in itertools.islice(lost, LISTED_LOSSES):
            common.note(f"frame {loss['frame']} lost: {loss['reason']}")
        if len(lost) > LISTED_LOSSES:
            common.note(f"and {len(lost) - LISTED_LOSSES} more, which --json lists")
    else:
        result |= {"out": str(out), "bytes": out.stat().st_size}
        text = (
            f"{result['bytes']:,} bytes, hash checked, in {printable(str(out))}: "
            f"{summary['frames']} frames of {summary['scheme']}, SNR {summary['snr_db']:.1f} dB, "
            f"EVM {summary['evm_db']:.1f} dB, carrier offset {summary['carrier_offset_hz']:+.0f} Hz"
        )
    common.finish({**result, **summary, "lost_frames": lost}, text, as_json)


def _check_fit(capture: "Capture", rate_hz: float, antennas: int) -> None:
    if capture.is_real:
        raise UserError("the capture holds real values, and the modem needs I and Q; record both")
    # Recorders store the rate that their clock really gave, a few ppm from the one asked for.
    if capture.rate_hz and not math.isclose(capture.rate_hz, rate_hz, rel_tol=1e-4):
        raise UserError(
            f"the capture's sample rate is {capture.rate_hz / 1e6:g} MS/s and the profile's is "
            f"{rate_hz / 1e6:g} MS/s; use the sender's --profile, or resample the capture"
        )
    if capture.antennas != antennas:
        raise UserError(
            f"the capture has {capture.antennas} channels and the profile {antennas}; "
            f"add --set rx_antennas={capture.antennas}"
        )


def _refuse_same_file(source: Path, out: Path) -> None:
    if out.exists() and source.exists() and out.samefile(source):
        raise UserError("--out is the input file itself; give the output another name")
