"""Delivers a watcher's events to a webhook and to Alertmanager."""
