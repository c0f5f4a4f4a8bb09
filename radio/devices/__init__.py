"""Radios behind one interface, `radio.devices.base.Device`."""
