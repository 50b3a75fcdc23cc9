listen: 0.0.0.0:8080
public_url: https://${PUBLIC_HOST}
upstream: http://core.example.com:5000
data_dir: /var/lib/apio-gateway
database_url: ${DATABASE_URL}
secret_key: ${SECRET_KEY}
trusted_proxies: [172.29.0.2]         # the balancer
admin: {rule: user.is_system}
providers:
  - name: company
    protocol: oidc
    token_issuer: https://sso.example.com/realms/staff
    client_id: apio
    client_secret: ${OIDC_SECRET}
    user_creation_rules:
      - {rule: "'staff' in groups", user_profile: viewer}
