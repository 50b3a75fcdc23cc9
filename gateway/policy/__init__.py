"""Decisions that need no I/O: rules, client addresses, redirects and routes."""
