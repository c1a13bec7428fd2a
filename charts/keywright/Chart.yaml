apiVersion: v2
name: keywright
description: Creates, rotates and publishes cryptographic keys in Kubernetes
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.30.0-0"
keywords: [jwks, jwt, key-rotation, kms, operator]
