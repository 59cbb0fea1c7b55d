"""The picture of a grid at its worst load, and the style that all figures share."""
