"""`zims channel`: the simulated air, started by hand."""

from contextlib import suppress

from radio.cli import common


def channel(
    channel: common.Channel = None,
    snr_db: common.SnrDb = None,
    si_db: common.SiDb = None,
    ppm: common.Ppm = None,
    seed: common.Seed = None,
    profile: common.ProfileName = "sim",
    settings: common.Settings = None,
    as_json: common.Json = False,
) -> None:
    """Be the simulated air, and any virtual radios, for two nodes until Ctrl-C."""
    from radio.devices.world import simulated_world

    flags = {"channel": channel, "snr_db": snr_db, "si_db": si_db, "ppm": ppm, "seed": seed}
    loaded = common.load(profile, settings, False, **flags)
    with suppress(KeyboardInterrupt), simulated_world(loaded, loaded.air.address) as world:
        lines = [f"the air is at {world.address}; start the nodes with the same profile:"]
        lines += [f"  zims node --role {r} --device '{uri}'" for r, uri in world.devices.items()]
        result = {"ok": True, "address": world.address, "devices": world.devices}
        common.finish(result, "\n".join(lines), as_json)
        world.stop.wait()
