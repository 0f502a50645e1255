"""Sorted tables of integers, their deltas, and their storage in blocks."""
