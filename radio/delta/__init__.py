"""Measuring a switch's transition time δ, and putting it into a profile."""
