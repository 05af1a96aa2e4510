"""Simulation designs, peers and benchmarks; not part of the installed package."""
