# Traefik forwards requests itself, and asks the gateway about each. It goes with traefik.yaml.
# The gateway needs:
#   trusted_proxies: [127.0.0.1]
#   forward_auth: {clean_credentials: true}
http:
  routers:
    # Only Traefik may ask: the answer holds the assertion and the cookies.
    blocked:
      entryPoints: [websecure]
      rule: PathRegexp(`/_gateway(/|%2F)+(.*\.(/|%2F)+)?auth(/|%2F|$)`)
      priority: 1000
      middlewares: [not-found]
      service: noop@internal
    gateway:
      entryPoints: [websecure]
      rule: PathRegexp(`^/(_gateway/|api/v01/auth/|api/v01/system/configuration/public$)`)
      priority: 900
      middlewares: [remove-trusted-headers, next-node]
      service: gateway
    # Only a WebSocket may upgrade. After an upgrade to h2c, Traefik would not see the requests that follow.
    backend-websocket:
      entryPoints: [websecure]
      rule: HeaderRegexp(`Upgrade`, `(?i)^websocket$`)
      priority: 2
      middlewares: [catch-opaque-target, remove-trusted-headers, only-websocket, ask-gateway]
      service: backend
    backend:
      entryPoints: [websecure]
      rule: PathPrefix(`/`)
      priority: 1
      middlewares: [catch-opaque-target, remove-trusted-headers, no-upgrade, ask-gateway]
      service: backend
    ask:
      entryPoints: [ask]
      rule: Path(`/_gateway/auth`)
      middlewares: [next-node]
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
          X-Forwarded-Uri: ""
          X-Forwarded-Method: ""
    # A node that takes no connection is passed over. A request that was sent is not sent again.
    next-node:
      retry: {attempts: 10}
    only-websocket:
      headers: {customRequestHeaders: {Upgrade: websocket}}
    no-upgrade:
      headers: {customRequestHeaders: {Upgrade: ""}}
    ask-gateway:
      forwardAuth:
        address: http://127.0.0.1:8079/_gateway/auth?redirect=true&verbatim=true
        # The entry point has replaced a client's X-Forwarded-* already. With false, X-Real-Ip would be lost.
        trustForwardHeader: true
        maxResponseBodySize: 1048576
        # Traefik removes the client's copy of each header below, and adds the gateway's if there is one.
        # Add each of the routes' `headers` to this list, as X-WEBAUTH-USER is.
        authResponseHeaders: [Cookie, Authorization, X-Request-Id, X-WEBAUTH-USER]
        # The identity headers, and those that a backend may take for a path, an address or a user.
        # The last line is for names such as X_Real_IP and X.Real.IP, which a backend may read as X-Real-IP.
        authResponseHeadersRegex: "(?i)^(x-auth-request-|x-clean-|x-original-|iv-)\
          |^(script-name|path-info|x-script-name|x-rewrite-url|x-remote-user|proxy)$\
          |^remote-(user|groups|email|name|addr)$\
          |^x-forwarded-(scheme|protocol|ssl|user|email|groups|preferred-username|access-token|client-cert)$\
          |[^a-z0-9-]"

  services:
    gateway:
      loadBalancer:
        # With one node, delete the second server.
        servers:
          - url: http://127.0.0.1:8080
          - url: http://127.0.0.1:8081
        healthCheck: {path: /_gateway/healthz, interval: 2s, timeout: 2s}
        serversTransport: gateway
    backend:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:5000

  serversTransports:
    gateway:
      # The idle time is shorter than the gateway's limits.keepalive_timeout.
      forwardingTimeouts: {dialTimeout: 2s, idleConnTimeout: 60s}

tls:
  certificates:
    - {certFile: /etc/ssl/apio.crt, keyFile: /etc/ssl/apio.key}
