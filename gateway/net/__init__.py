"""What both sides of the proxy need from a connection, below HTTP."""
