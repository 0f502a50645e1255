"""From scored pairs to links: the graph, greedy matching and thresholds."""
