"""Profiles: every setting of a link, read from TOML. docs/profiles.md describes the format."""

from radio.profiles.loading import list_profiles, load_profile, profile_from_toml, profile_to_toml
from radio.profiles.model import LinkSettings, Profile, RadioSettings, WaveformSettings

__all__ = [
    "LinkSettings",
    "Profile",
    "RadioSettings",
    "WaveformSettings",
    "list_profiles",
    "load_profile",
    "profile_from_toml",
    "profile_to_toml",
]
