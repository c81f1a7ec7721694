"""Asks a Prometheus server for the results of queries, and lays them out as a table."""
