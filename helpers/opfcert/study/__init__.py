"""The experiments of the paper: profiles, stored results, tables and figures."""
