"""A seeded simulation of the whole service, in the manner of FoundationDB's.

The real shards, reader, pacer and drivers' bookkeeping run on logs in memory and on a made-up
clock. One seed decides the world, the settings, the faults and the order of everything.

    python -m tests.whole_service --seeds 1000
"""
