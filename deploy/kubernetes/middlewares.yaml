# What the Ingresses in gateway.yaml ask of Traefik. Without these, Traefik serves neither Ingress.
apiVersion: traefik.io/v1alpha1
kind: Middleware
metadata: {name: apio-not-found}
spec:
  # No client has this address, so all get 404.
  ipAllowList: {sourceRange: [255.255.255.255/32], rejectStatusCode: 404}
---
apiVersion: traefik.io/v1alpha1
kind: Middleware
metadata: {name: apio-catch-opaque-target}
spec:
  # Traefik routes a target such as a:http://host/_gateway/auth as /, and sends on the part after "a:".
  # Only this kind of middleware sees that part.
  redirectRegex: {regex: "^[^?]*/_gateway/auth([/?].*)?$", replacement: /}
---
apiVersion: traefik.io/v1alpha1
kind: Middleware
metadata: {name: apio-remove-trusted-headers}
spec:
  # The controller's address is trusted, so no header of a client's may pass as its own. An empty value
  # removes it. Traefik itself replaces X-Forwarded-* and X-Real-Ip, unless its entry point trusts the sender.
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
---
apiVersion: traefik.io/v1alpha1
kind: Middleware
metadata: {name: apio-next-node}
spec:
  # A pod that takes no connection is passed over. A request that was sent is not sent again.
  retry: {attempts: 10}
