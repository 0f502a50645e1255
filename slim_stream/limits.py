"""Limits on input, shared by files, HTTP and Kafka. docs/guarantees.md lists them."""

MAX_ID_BYTES = 256
MAX_MESSAGE_BYTES = 1_000_000
MAX_REQUEST_BYTES = 8_000_000
MAX_REQUEST_RECORDS = 250_000
MAX_PENDING_RECORDS = 2_000_000  # posted to a worker and not yet reflected in the links
MAX_OPEN_REQUESTS = 16
MAX_NESTING = 32
MAX_AHEAD_MS = 86_400_000
MAX_ACCURACY_M = 1_000_000
MAX_DEAD_LETTER_BYTES = 1024
MAX_DEAD_LETTERS_PER_MESSAGE = 1000

# An epoch number below the first bound is in seconds, then milliseconds, microseconds and
# nanoseconds. Each unit so covers the years from 1973 on, and seconds from 1970.
EPOCH_UNIT_BOUNDS = (1e11, 1e14, 1e17)
