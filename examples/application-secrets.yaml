# The secrets of a web application. The code that reads them is in application-secrets/.
apiVersion: v1
kind: Namespace
metadata: {name: web}
---
apiVersion: keywright.dev/v1
kind: KeyObject
metadata: {name: django, namespace: web}
spec:
  keys:
    - {name: django, algorithm: oct, bytes: 48, retainFor: 30d}   # longer than a session
  export: {secretName: django-keys, encoding: text}
---
apiVersion: keywright.dev/v1
kind: KeyObject
metadata: {name: fernet, namespace: web}
spec:
  keys:
    - {name: fernet, algorithm: oct, bytes: 32}                   # kept forever, for stored data
  export: {secretName: fernet-keys, encoding: text}
---
apiVersion: keywright.dev/v1
kind: KeyObject
metadata: {name: records, namespace: web}
spec:
  keys:
    - {name: cipher, algorithm: oct, bytes: 32}
    - {name: mac, algorithm: HS256, retainFor: forever}           # an HS key's default is 7 days
  export: {secretName: records-keys}
---
apiVersion: keywright.dev/v1
kind: KeyObject
metadata: {name: password-reset, namespace: web}
spec:
  keys: [{algorithm: HS256}]
---
apiVersion: keywright.dev/v1
kind: SigningProfile
metadata: {name: password-reset, namespace: web}
spec:
  keyObjects: [{name: password-reset}]
  algorithms: [HS256]
  token: {audiences: [password-reset], maxTTL: 15m}
