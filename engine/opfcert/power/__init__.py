"""Grids, load domains and the DC optimal power flow. Nothing here knows a network."""
