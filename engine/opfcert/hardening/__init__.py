"""Make a user's own network safe: `opfcert harden`."""
