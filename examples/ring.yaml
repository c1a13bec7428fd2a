# The keys of one application, which rotate together each month.
apiVersion: keywright.dev/v1
kind: KeyObject
metadata: {name: webapp}
spec:
  keys:
    - algorithm: ES256
    - {algorithm: RS256, bits: 3072} # for verifiers that know nothing else
    - {name: records, algorithm: A256GCM} # old versions decrypt forever
    - {name: cookie, algorithm: oct, bytes: 64, retainFor: 30d}
  rotation:
    every: 30d
    publishAhead: 13h # longer than the slowest verifier's cache
    retainFor: 2d
---
apiVersion: keywright.dev/v1
kind: SigningProfile
metadata: {name: webapp}
spec:
  keyObjects: [{name: webapp}]
  algorithms: [ES256, RS256]
  token:
    issuer: https://id.example.com
    maxTTL: 1d
