"""Linking two sets of records once, and choosing settings for them."""
