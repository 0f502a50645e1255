"""Timed pairing: one partner at a time.

    stints   each entity nominates partners for a stretch of its own life
    runs     a candidate pair's evidence, hour by hour
    spells   the times in which that evidence says that a pair is one mover
    contest  overlapping spells compete, and what they hold becomes links

Each step is a pure function of what lies near in time, so the service redoes only that.
"""
