"""The one place where an Identity becomes a User: `decision` decides, and `service` acts on it."""
