# Traefik ends TLS and shares the load among nodes, which forward. It goes with traefik.yaml. The gateway needs:
#   trusted_proxies: [127.0.0.1]
http:
  routers:
    # Forward-auth is not used here, and would hand a client its own assertion.
    blocked:
      entryPoints: [websecure]
      rule: PathRegexp(`/_gateway(/|%2F)+(.*\.(/|%2F)+)?auth(/|%2F|$)`)
      priority: 1000
      middlewares: [not-found]
      service: noop@internal
    gateway:
      entryPoints: [websecure]
      rule: PathPrefix(`/`)
      middlewares: [catch-opaque-target, remove-trusted-headers, next-node]
      service: gateway

  middlewares:
    # No client has this address, so all get 404.
    not-found:
      ipAllowList: {sourceRange: [255.255.255.255/32], rejectStatusCode: 404}
    # Traefik routes a target such as a:http://host/_gateway/auth as /, and sends on the part after "a:".
    # Only this kind of middleware sees that part.
    catch-opaque-target:
      redirectRegex: {regex: "^[^?]*/_gateway/auth([/?].*)?$", replacement: /}
    # Traefik's address is trusted, so no header of a client's may pass as its own. An empty value removes it.
    remove-trusted-headers:
      headers:
        customRequestHeaders:
          X-Request-Id: ""
          Forwarded: ""
          True-Client-IP: ""
          Client-IP: ""
          X-Client-IP: ""
          X-Cluster-Client-IP: ""
          CF-Connecting-IP: ""
          Fastly-Client-IP: ""
          X-Client-Cert: ""
          Sec-Asked-By: ""
          iv-user: ""
          iv-user-l: ""
          iv-groups: ""
          iv-remote-address: ""
          iv-remote-address-ipv6: ""
          X-Original-URL: ""
          X-Original-Method: ""
    # A node that takes no connection is passed over. A request that was sent is not sent again.
    next-node:
      retry: {attempts: 10}

  services:
    gateway:
      loadBalancer:
        # With one node, delete the second server.
        servers:
          - url: http://127.0.0.1:8080
          - url: http://127.0.0.1:8081
        healthCheck: {path: /_gateway/healthz, interval: 2s, timeout: 2s}
        serversTransport: gateway

  serversTransports:
    gateway:
      # The idle time is shorter than the gateway's limits.keepalive_timeout.
      forwardingTimeouts: {dialTimeout: 2s, idleConnTimeout: 60s}

tls:
  certificates:
    - {certFile: /etc/ssl/apio.crt, keyFile: /etc/ssl/apio.key}
