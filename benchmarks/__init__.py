"""Accuracy, speed and fault runs. A package, so that no installed one can take its name."""
