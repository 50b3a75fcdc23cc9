"""What a running process keeps: its store, its cache of sessions, its logs and metrics."""
