"""The AC power flow, and its branch flow model around one solution."""
