"""The profiles that ship with zims, as TOML files beside this one."""
