"""The DC optimal power flow: its limits, its optima and its critical regions."""
