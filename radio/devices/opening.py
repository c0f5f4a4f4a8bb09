"""From a profile to a device."""

from collections.abc import Callable

from dsp.timing import Role
from radio.devices.base import Device, Finding
from radio.devices.remote import RemoteDevice
from radio.devices.simulated import SimulatedDevice
from radio.errors import UserError
from radio.profiles import Profile
from radio.text import printable

VIRTUAL = "virtual"


def with_device(profile: Profile, uri: str | None) -> Profile:
    """The profile, pointed at the radio that the user named or at another simulator."""
    if uri is None:
        return profile
    device = profile.device.model_copy(update={"uri": uri.strip()})
    if profile.device.kind != "sim":
        return profile.model_copy(update={"device": device})
    try:
        air = profile.air.model_validate(dict(profile.air) | {"address": uri})
    except ValueError:
        raise UserError(
            f"this profile is for the simulator, and {printable(uri)!r} is not the address of one; "
            "for a radio, add its --profile from `zims profile list`"
        ) from None
    return profile.model_copy(update={"air": air, "device": device})


def open_device(profile: Profile, role: Role, on_finding: Callable[[Finding], None]) -> Device:
    """There is no default radio and no search for one: the user names it."""
    if profile.device.kind == "sim":
        return SimulatedDevice(profile, role)
    require_radio(profile)
    return RemoteDevice(profile, on_finding)


def require_radio(profile: Profile) -> None:
    """Refuse a radio's profile that holds no address."""
    if profile.device.uri == VIRTUAL:
        raise UserError(
            "this profile's radios are virtual: start `zims channel` with it, "
            "and give --device one of the addresses that it prints"
        )
    if not profile.device.uri:
        example = "ip:ADDRESS" if profile.device.kind == "pluto" else "driver=uhd,serial=NUMBER"
        raise UserError(f"no radio is named, so nothing is sent; add --device {example}")
