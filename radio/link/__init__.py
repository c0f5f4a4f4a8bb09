"""The node and what it carries: ARQ, rate control, messages and files."""
