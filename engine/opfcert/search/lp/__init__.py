"""Dives: branch and bound with an LP at each node, compiled by Numba."""
