"""Likelihoods, penalties and solvers: arrays in, arrays out."""
