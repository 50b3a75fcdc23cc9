# Traefik's install configuration. Put it in /etc/traefik, and beside it either front.yaml or
# forward-auth.yaml under the name apio.yaml.
global:
  checkNewVersion: false
  sendAnonymousUsage: false

entryPoints:
  # Give this one no forwardedHeaders. Traefik then replaces a client's X-Forwarded-* and X-Real-Ip.
  websecure:
    address: ":443"
    http:
      tls: {}
    transport:
      # The longest that an upload may take.
      respondingTimeouts: {readTimeout: 10m}
  # Only forward-auth.yaml uses this one. A forwardAuth middleware takes a single address, so Traefik
  # asks itself here, and passes the question to a node that is up. Keep it on the loopback address.
  ask:
    address: 127.0.0.1:8079
    forwardedHeaders:
      trustedIPs: [127.0.0.1]
      notAppendXForwardedFor: true

providers:
  file:
    filename: /etc/traefik/apio.yaml
