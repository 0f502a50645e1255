"""The maths of linkage, on arrays. Nothing here does I/O."""
