"""The paper's figures and claims, and Monte Carlo sweeps of the real link."""
