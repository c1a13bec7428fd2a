# A provider whose keys are sealed. See docs/sealing.md.
#
# A passphrase that stays in a Secret is in etcd beside the keys. To keep keys from a copy of etcd,
# add the KMS entry below, and delete the Secret once both KEKs are Active.
apiVersion: v1
kind: Secret
metadata: {name: sealing, namespace: keywright-system}
stringData:
  passphrase: replace this, and keep yours out of Git
---
apiVersion: keywright.dev/v1
kind: KeyProvider
metadata: {name: sealed}
spec:
  backend: software
  keks:
    - name: safe
      passphrase:
        secretRef: {name: sealing, key: passphrase}
    # - name: kms
    #   keyObject: {namespace: keywright-system, name: kek}
---
apiVersion: keywright.dev/v1
kind: KeyObject
metadata: {name: sealed}
spec:
  providerRef: {name: sealed}
  keys: [{algorithm: ES256}]
