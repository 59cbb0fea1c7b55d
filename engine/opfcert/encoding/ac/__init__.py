"""A network and the AC power flow together, as programs."""
