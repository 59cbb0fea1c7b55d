"""What is proven: the four metrics as goals, neuron bounds, certificates and their check."""
