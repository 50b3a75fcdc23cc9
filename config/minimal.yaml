# yaml-language-server: $schema=gateway.schema.json
# The least that lets people in: one provider, and a rule that creates their users.
public_url: https://apio.example.com
upstream: http://127.0.0.1:5000
providers:
  - name: google
    protocol: oidc
    provider: google
    client_id: 1234567890-abc.apps.googleusercontent.com
    client_secret: ${OIDC_SECRET}
    extra_auth_rules: ["hd == 'example.com'"]
    user_creation_rules:
      - {rule: "true", user_profile: viewer}
