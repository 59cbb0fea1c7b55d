"""Proofs of worst cases. Nothing here knows a file or a profile."""
