"""The HTTP API, the metrics, the dashboard and the one-file report."""
