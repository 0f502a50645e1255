"""The service as seen from outside: sending records to it, and following its links."""
