# Build and push the image, and make the secret first:
#   kubectl create secret generic apio-gateway --from-literal=DATABASE_URL=postgresql://... \
#     --from-literal=SECRET_KEY=$(openssl rand -hex 32) --from-literal=OIDC_SECRET=...
# Then apply this file and middlewares.yaml. The ingress controller is Traefik.
apiVersion: v1
kind: ConfigMap
metadata: {name: apio-gateway}
data:
  gateway.yaml: |
    listen: 0.0.0.0:8080
    public_url: https://apio.example.com
    upstream: http://apio-core:5000
    database_url: ${DATABASE_URL}
    secret_key: ${SECRET_KEY}
    trusted_proxies: [10.244.0.0/24]    # the ingress controller's pods, and no others
    metrics: {listen: "0.0.0.0:9090"}
    providers:
      - name: company
        protocol: oidc
        token_issuer: https://sso.example.com/realms/staff
        client_id: apio
        client_secret: ${OIDC_SECRET}
        user_creation_rules:
          - {rule: "'staff' in groups", user_profile: viewer}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: apio-gateway}
spec:
  replicas: 2
  strategy:
    rollingUpdate: {maxUnavailable: 0}
  selector:
    matchLabels: {app: apio-gateway}
  template:
    metadata:
      labels: {app: apio-gateway}
    spec:
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 40
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: gateway
          image: apio-gateway:0.1.0
          envFrom: [{secretRef: {name: apio-gateway}}]
          ports:
            - {name: http, containerPort: 8080}
            - {name: metrics, containerPort: 9090}
          # At the metrics address, which is plain http whatever listen and tls say.
          startupProbe:
            httpGet: {path: /_gateway/healthz, port: metrics}
            periodSeconds: 1
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /_gateway/healthz, port: metrics}
          readinessProbe:
            httpGet: {path: /_gateway/readyz, port: metrics}
            # A database outage fails every pod at once. Waiting out session.outage_grace lets known sessions go on.
            periodSeconds: 5
            failureThreshold: 24
          lifecycle:
            preStop:
              exec: {command: [sleep, "5"]}    # until the endpoint is out of the Service
          resources:
            requests: {cpu: 500m, memory: 256Mi}
            limits: {memory: 768Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/apio-gateway, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: config, configMap: {name: apio-gateway}}
        - {name: tmp, emptyDir: {}}
---
apiVersion: v1
kind: Service
metadata: {name: apio-gateway}
spec:
  selector: {app: apio-gateway}
  ports:
    - {name: http, port: 8080, targetPort: http}
    - {name: metrics, port: 9090, targetPort: metrics}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: apio-gateway}
spec:
  minAvailable: 1
  selector:
    matchLabels: {app: apio-gateway}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: apio-gateway
  annotations:
    traefik.ingress.kubernetes.io/router.entrypoints: websecure
    traefik.ingress.kubernetes.io/router.tls: "true"
    # Here and in the next Ingress, "default-" is the namespace of the middlewares.
    traefik.ingress.kubernetes.io/router.middlewares: "default-apio-catch-opaque-target@kubernetescrd,\
      default-apio-remove-trusted-headers@kubernetescrd,\
      default-apio-next-node@kubernetescrd"
spec:
  ingressClassName: traefik
  tls: [{hosts: [apio.example.com], secretName: apio-tls}]
  rules:
    - host: apio.example.com
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service: {name: apio-gateway, port: {name: http}}
---
# Forward-auth is not used here, and would hand a client its own assertion. Give this the same hosts.
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: apio-gateway-blocked
  annotations:
    traefik.ingress.kubernetes.io/router.entrypoints: websecure
    traefik.ingress.kubernetes.io/router.tls: "true"
    traefik.ingress.kubernetes.io/router.pathmatcher: PathRegexp
    traefik.ingress.kubernetes.io/router.priority: "1000"
    traefik.ingress.kubernetes.io/router.middlewares: default-apio-not-found@kubernetescrd
spec:
  ingressClassName: traefik
  tls: [{hosts: [apio.example.com], secretName: apio-tls}]
  rules:
    - host: apio.example.com
      http:
        paths:
          - path: /_gateway(/|%2F)+(.*[.](/|%2F)+)?auth(/|%2F|$)
            pathType: ImplementationSpecific
            backend:
              service: {name: apio-gateway, port: {name: http}}
