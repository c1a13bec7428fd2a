# Istio checks the tokens of the profile default/api at the pods of shop, and lets no request by without one.
# istiod fetches every 20 minutes, so publishAhead must be longer than that. The default of 1h is.
apiVersion: security.istio.io/v1
kind: RequestAuthentication
metadata: {name: shop}
spec:
  selector: {matchLabels: {app: shop}}
  jwtRules:
    - issuer: https://id.example.com
      audiences: [shop]
      jwksUri: http://keywright-signer.keywright-system.svc.cluster.local/default/api/jwks.json
---
apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata: {name: shop}
spec:
  selector: {matchLabels: {app: shop}}
  rules: [{from: [{source: {requestPrincipals: ["https://id.example.com/*"]}}]}]
