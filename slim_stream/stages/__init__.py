"""The incremental steps of the service. They know nothing of Kafka, RocksDB or HTTP."""
