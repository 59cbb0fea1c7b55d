"""What a network is: its layers, its tie to a grid, its predictions, errors and attacks."""
