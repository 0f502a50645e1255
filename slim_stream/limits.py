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

# Files only. docs/files.md lists these.
MAX_LINE_BYTES = 64_000_000
MAX_DOCUMENT_BYTES = 2_000_000_000  # one JSON value, which cannot be read in pieces
MAX_COLUMNS = 20_000
MAX_EXPANSION = 100  # times its packed size that a source may unpack to ...
EXPANSION_ALLOWANCE_BYTES = 500_000_000  # ... once it is past this
MAX_PACKING_DEPTH = 4  # archives and compression within each other
MEMORY_BYTES_PER_ROW = 100  # the least that linking needs

# An epoch number below the first bound is in seconds, then milliseconds, microseconds and
# nanoseconds. Each unit so covers the years from 1973 on, and seconds from 1970.
EPOCH_UNIT_BOUNDS = (1e11, 1e14, 1e17)
