package keywright

import (
	"context"
	"crypto"
	"crypto/ed25519"
	"crypto/rsa"
	"crypto/x509"
	"encoding/asn1"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"math/big"
	"net/url"
	"strings"
)

// Pinned is one version of a key. It never moves on to another, so its public key always fits what
// it signs or decrypts.
type Pinned struct {
	// KeyID is the version's own Key ID. Give it to [Client.Key] to get this version again.
	KeyID string
	// Algorithm is its JWA name, such as ES256.
	Algorithm string

	// The interfaces of package crypto pass no context.
	ctx    context.Context
	key    Key
	public crypto.PublicKey
}

// Public returns the version's public key.
func (p *Pinned) Public() crypto.PublicKey { return p.public }

// Signer is a [crypto.Signer]. After a rotation it fails with [ErrNotActive].
type Signer struct{ Pinned }

// Decrypter is a [crypto.Decrypter]. It works for as long as its version is retained.
type Decrypter struct{ Pinned }

var hashes = map[string]crypto.Hash{
	"ES256": crypto.SHA256, "RS256": crypto.SHA256, "PS256": crypto.SHA256,
	"ES384": crypto.SHA384, "RS384": crypto.SHA384, "PS384": crypto.SHA384,
	"ES512": crypto.SHA512, "RS512": crypto.SHA512, "PS512": crypto.SHA512,
	"EdDSA": 0,
}

// Signer pins the active version of an ECDSA, RSA or Ed25519 key. ctx bounds its later calls too.
func (k Key) Signer(ctx context.Context) (*Signer, error) {
	pinned, err := k.pin(ctx, func(algorithm string) bool { _, ok := hashes[algorithm]; return ok })
	if err != nil {
		return nil, err
	}
	return &Signer{pinned}, nil
}

// Decrypter pins the active version of an RSA-OAEP-256 key. ctx bounds its later calls too.
func (k Key) Decrypter(ctx context.Context) (*Decrypter, error) {
	pinned, err := k.pin(ctx, func(algorithm string) bool { return algorithm == "RSA-OAEP-256" })
	if err != nil {
		return nil, err
	}
	return &Decrypter{pinned}, nil
}

func (k Key) pin(ctx context.Context, fits func(algorithm string) bool) (Pinned, error) {
	path := k.path() + "/versions"
	if k.entry != "" {
		path += "?key=" + url.QueryEscape(k.entry)
	}
	var listing struct {
		Current struct{ Key, KeyID, Alg, PublicKey string }
	}
	if err := k.client.call(ctx, path, nil, &listing); err != nil {
		return Pinned{}, err
	}
	version := listing.Current
	block, _ := pem.Decode([]byte(version.PublicKey))
	if block == nil || !fits(version.Alg) {
		return Pinned{}, fmt.Errorf("keywright: the key %q is for %q; pick another with Named", version.Key, version.Alg)
	}
	public, err := x509.ParsePKIXPublicKey(block.Bytes)
	if err != nil {
		return Pinned{}, fmt.Errorf("keywright: %w", err)
	}
	return Pinned{version.KeyID, version.Alg, ctx, k.client.Key(k.namespace, version.KeyID), public}, nil
}

// Sign signs a digest, or for Ed25519 the message itself. A key has one algorithm, so opts must have
// its hash, and be [*rsa.PSSOptions] exactly for PS256, PS384 and PS512.
func (s *Signer) Sign(_ io.Reader, digest []byte, opts crypto.SignerOpts) ([]byte, error) {
	if err := s.check(opts); err != nil {
		return nil, err
	}
	field := "digest"
	if s.Algorithm == "EdDSA" {
		field = "data"
	}
	reply, err := s.key.post(s.ctx, "sign", fields{field: binary(digest)})
	if err != nil || !strings.HasPrefix(s.Algorithm, "ES") {
		return reply.Signature, err
	}
	// The signer gives r and s side by side, and Go wants them in DER.
	half := len(reply.Signature) / 2
	return asn1.Marshal([]*big.Int{new(big.Int).SetBytes(reply.Signature[:half]), new(big.Int).SetBytes(reply.Signature[half:])})
}

func (s *Signer) check(opts crypto.SignerOpts) error {
	hash := hashes[s.Algorithm]
	pss, isPSS := opts.(*rsa.PSSOptions)
	if edwards, ok := opts.(*ed25519.Options); ok && edwards.Context != "" {
		return errors.New("keywright: Ed25519 signs with no context")
	}
	if opts == nil || opts.HashFunc() != hash || isPSS != strings.HasPrefix(s.Algorithm, "PS") {
		return fmt.Errorf("keywright: the key signs only with the hash and padding of %s", s.Algorithm)
	}
	if isPSS && pss.SaltLength > 0 && pss.SaltLength != hash.Size() {
		return errors.New("keywright: the salt is as long as the hash; use rsa.PSSSaltLengthEqualsHash")
	}
	return nil
}

// Decrypt takes [*rsa.OAEPOptions] with SHA-256 and no label.
func (d *Decrypter) Decrypt(_ io.Reader, ciphertext []byte, opts crypto.DecrypterOpts) ([]byte, error) {
	oaep, ok := opts.(*rsa.OAEPOptions)
	if !ok || oaep.Hash != crypto.SHA256 || oaep.MGFHash != 0 && oaep.MGFHash != crypto.SHA256 || len(oaep.Label) > 0 {
		return nil, errors.New("keywright: the key decrypts only with &rsa.OAEPOptions{Hash: crypto.SHA256}")
	}
	reply, err := d.key.post(d.ctx, "unwrap", fields{"ciphertext": binary(ciphertext)})
	return reply.Plaintext, err
}
