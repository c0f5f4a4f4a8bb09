"""Virtual radios: the simulated air behind the vendors' own interfaces."""
