"""Users' files in, links and records out. docs/files.md describes what is read and how."""

from slim_stream.reading.pairs import read_links, read_pairs
from slim_stream.reading.records import read_records, read_sides
from slim_stream.reading.writing import write_links, write_records, write_table

__all__ = [
    "read_links",
    "read_pairs",
    "read_records",
    "read_sides",
    "write_links",
    "write_records",
    "write_table",
]
