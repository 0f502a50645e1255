"""The two drivers of the stages: embedded on RocksDB, and Faust on Kafka."""
