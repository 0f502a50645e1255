"""The service on Kafka: Faust assigns the shards, feeds them and restores their tables."""
