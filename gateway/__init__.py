"""An authenticating reverse proxy. A backend needs only `gateway.verify`."""
