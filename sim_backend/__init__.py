"""The simulated air: it takes samples and switch commands from two nodes and returns samples."""
