# Make, read, disable and destroy Keywright's own keys.
path "transit/keys/kw-*" {
  capabilities = ["read", "update", "delete"]
}

# Use them. Without "create", encrypt cannot bring back a key that was deleted.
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
