"""Reads events from a Kafka topic into the live graph.

All modules but `settings` need confluent-kafka, which comes with the extra `kafka`.
"""
