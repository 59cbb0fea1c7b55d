"""The lifted bound: close a node by products of its constraints."""
