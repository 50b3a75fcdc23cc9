"""Forwarding. Messages stay bytes from end to end, so nothing is decoded, re-quoted or added."""
