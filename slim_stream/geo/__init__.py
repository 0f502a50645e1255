"""Records, and the places, cells and windows that they fall in."""
