module keywright.dev/e2e/interop

go 1.26.8

require github.com/go-jose/go-jose/v4 v4.1.9

require golang.org/x/oauth2 v0.38.0

require github.com/coreos/go-oidc/v3 v3.22.0
