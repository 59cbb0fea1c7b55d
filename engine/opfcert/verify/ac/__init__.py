"""What is proven on the AC grid: that a solution exists, and which limits it can break."""
