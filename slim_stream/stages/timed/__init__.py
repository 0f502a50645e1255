"""The parts of a round that differ under timed pairing. ``slim_stream/timed`` has their logic."""
