"""Outbound HTTP calls to live models and webhooks, restricted by one allow-list."""
