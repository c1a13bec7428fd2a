# Use Keywright's own keys. Without "create", encrypt cannot bring back a key that was deleted.
path "transit/sign/kw-*" {
  capabilities = ["update"]
}
path "transit/hmac/kw-*" {
  capabilities = ["update"]
}
path "transit/encrypt/kw-*" {
  capabilities = ["update"]
}
path "transit/decrypt/kw-*" {
  capabilities = ["update"]
}

# Tell this engine from any other.
path "sys/mounts/transit" {
  capabilities = ["read"]
}
