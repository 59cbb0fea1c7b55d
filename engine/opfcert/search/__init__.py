"""How the maximum of a `Program` is proven. Nothing here knows a grid or a network."""
