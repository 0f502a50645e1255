"""Which pairs are worth scoring: signatures, buckets and nomination."""
