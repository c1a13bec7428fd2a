# Make, read, disable and destroy Keywright's own keys.
path "transit/keys/kw-*" {
  capabilities = ["read", "update", "delete"]
  # So it cannot make a key exportable.
  allowed_parameters = {
    "type"             = []
    "key_size"         = []
    "deletion_allowed" = []
  }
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

# Tell this engine from any other.
path "sys/mounts/transit" {
  capabilities = ["read"]
}
