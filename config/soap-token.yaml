# yaml-language-server: $schema=gateway.schema.json
# A company portal sends its users to
#   https://apio.example.com/api/v01/auth/login_portal?token=...
# and its token service answers the envelope below with, for example:
#   <v:ValidateResponse>
#     <v:status>VALID</v:status> <v:login>ada</v:login> <v:group>ops</v:group> <v:group>lab</v:group>
#   </v:ValidateResponse>
public_url: https://apio.example.com
upstream: http://127.0.0.1:5000
providers:
  - name: portal
    protocol: soap-token
    url: https://sts.example.com/validate
    login_url: https://portal.example.com/launch/apio
    token_parameter: token
    soap_action: urn:validate
    request_template: |
      <s:Envelope xmlns:s="http://schemas.xmlsoap.org/soap/envelope/" xmlns:v="urn:example:sts">
        <s:Body>
          <v:Validate>
            <v:token>{{ token }}</v:token>
            <v:clientAddress>{{ client_ip }}</v:clientAddress>
          </v:Validate>
        </s:Body>
      </s:Envelope>
    namespaces: {v: "urn:example:sts"}
    success: "//v:status = 'VALID'"
    claims: {sub: //v:login, email: //v:mail, groups: //v:group}
    user_creation_rules:
      - {rule: "'ops' in groups", user_profile: operator}
