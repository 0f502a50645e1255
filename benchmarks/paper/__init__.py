"""Section 5 of the SLIM paper, repeated: `python -m benchmarks.paper`. See README.md."""
