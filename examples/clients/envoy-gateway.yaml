# Envoy Gateway checks the tokens of the profile default/api on the route shop.
# Envoy does not fetch again for an unknown kid, so publishAhead must be longer than its cache.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: SecurityPolicy
metadata: {name: shop}
spec:
  targetRefs: [{group: gateway.networking.k8s.io, kind: HTTPRoute, name: shop}]
  jwt:
    providers:
      - name: keywright
        issuer: https://id.example.com
        audiences: [shop]
        remoteJWKS:
          uri: http://keywright-signer.keywright-system.svc.cluster.local/default/api/jwks.json
