"""The transceiver: devices, the link, profiles and the command line."""
