"""Every reader and writer: grids, networks, domains, CSV and opfcert's own archives."""
