// These tests need a real signer. e2e/tests/e2e/clients.rs starts one, applies the keys and runs them.
package keywright_test

import (
	"bytes"
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"io"
	"math/big"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/cryptosigner"
	"golang.org/x/oauth2"
	keywright "keywright.dev/keywright.git/clients/go"
)

const team = "team"

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func wantError(t *testing.T, err, kind error) {
	t.Helper()
	if !errors.Is(err, kind) {
		t.Fatalf("got %v, want %v", err, kind)
	}
}

// connect returns a client with a copy of the mount, which a test may change.
func connect(t *testing.T) (*keywright.Client, string) {
	folder := t.TempDir()
	if err := os.CopyFS(folder, os.DirFS(os.Getenv("MOUNT"))); err != nil {
		t.Fatal("MOUNT must name a signer's files: ", err)
	}
	return must(keywright.FromMount(folder)), folder
}

func write(t *testing.T, folder, name string, contents []byte) {
	if err := os.WriteFile(filepath.Join(folder, name), contents, 0o600); err != nil {
		t.Fatal(err)
	}
}

func rotate(t *testing.T, name string) {
	if out, err := exec.Command(os.Getenv("KEYWRIGHT"), "-n", team, "rotate", name, "--wait").CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
}

func selfSigned(signer *keywright.Signer) *x509.Certificate {
	template := &x509.Certificate{SerialNumber: big.NewInt(1), DNSNames: []string{"shop"}, NotAfter: time.Now().Add(time.Hour)}
	if signer.Algorithm == "PS256" {
		template.SignatureAlgorithm = x509.SHA256WithRSAPSS
	}
	return must(x509.ParseCertificate(must(x509.CreateCertificate(rand.Reader, template, template, signer.Public(), signer))))
}

func TestCertificatesHandshakesAndJOSE(t *testing.T) {
	client, _ := connect(t)
	for _, name := range []string{"es256", "es384", "es512", "eddsa", "ps256", "rs256"} {
		signer := must(client.Key(team, "ring").Named(name).Signer(t.Context()))
		certificate, roots := selfSigned(signer), x509.NewCertPool()
		roots.AddCert(certificate)

		own := tls.Certificate{Certificate: [][]byte{certificate.Raw}, PrivateKey: signer}
		config := &tls.Config{RootCAs: roots, ServerName: "shop"}
		switch name {
		case "ps256":
			own.SupportedSignatureAlgorithms = []tls.SignatureScheme{tls.PSSWithSHA256}
		case "rs256":
			own.SupportedSignatureAlgorithms = []tls.SignatureScheme{tls.PKCS1WithSHA256}
			config.MaxVersion = tls.VersionTLS12
		}
		near, far := net.Pipe()
		go func() {
			defer far.Close()
			_ = tls.Server(far, &tls.Config{Certificates: []tls.Certificate{own}, SessionTicketsDisabled: true}).Handshake()
		}()
		if err := tls.Client(near, config).HandshakeContext(t.Context()); err != nil {
			t.Fatal(name, err)
		}

		algorithm := jose.SignatureAlgorithm(signer.Algorithm)
		jws := must(must(jose.NewSigner(jose.SigningKey{Algorithm: algorithm, Key: cryptosigner.Opaque(signer)}, nil)).Sign([]byte("hello")))
		parsed := must(jose.ParseSigned(must(jws.CompactSerialize()), []jose.SignatureAlgorithm{algorithm}))
		if payload := must(parsed.Verify(signer.Public())); string(payload) != "hello" {
			t.Fatal(name, payload)
		}
		if _, err := signer.Sign(nil, make([]byte, 20), crypto.SHA1); err == nil {
			t.Fatal(name, "signed with SHA-1")
		}
	}
}

func TestAPinnedKeyNeverUsesAnotherVersion(t *testing.T) {
	client, _ := connect(t)
	signer := must(client.Key(team, "software:pinned").Signer(t.Context()))
	decrypter := must(client.Key(team, "pinned").Named("rsa-oaep-256").Decrypter(t.Context()))
	block := must(rsa.EncryptOAEP(sha256.New(), rand.Reader, decrypter.Public().(*rsa.PublicKey), []byte("secret"), nil))
	rotate(t, "pinned")

	_, err := signer.Sign(nil, make([]byte, 32), crypto.SHA256)
	wantError(t, err, keywright.ErrNotActive)
	next := must(client.Key(team, "pinned").Signer(t.Context()))
	if selfSigned(next); next.KeyID == signer.KeyID {
		t.Fatal("the new Signer has the old version")
	}

	options := &rsa.OAEPOptions{Hash: crypto.SHA256}
	for _, old := range []crypto.Decrypter{decrypter, must(client.Key(team, decrypter.KeyID).Decrypter(t.Context()))} {
		if plaintext := must(old.Decrypt(nil, block, options)); string(plaintext) != "secret" {
			t.Fatal(plaintext)
		}
	}
	_, err = must(client.Key(team, "pinned").Named("rsa-oaep-256").Decrypter(t.Context())).Decrypt(nil, block, options)
	wantError(t, err, keywright.ErrUndecryptable)
}

func TestData(t *testing.T) {
	client, _ := connect(t)
	key, row := client.Key(team, "data"), []byte("row 17")
	dataKey, wrapped, err := key.DataKey(t.Context(), 32, row)
	if err != nil || len(dataKey) != 32 {
		t.Fatal(err, len(dataKey))
	}
	if !bytes.Equal(must(key.Decrypt(t.Context(), must(key.Rewrap(t.Context(), wrapped, row)), row)), dataKey) {
		t.Fatal("another key came back")
	}
	if plain := must(key.Decrypt(t.Context(), must(key.Encrypt(t.Context(), row, nil)), nil)); !bytes.Equal(plain, row) {
		t.Fatal(plain)
	}
	_, err = key.Decrypt(t.Context(), wrapped, nil)
	wantError(t, err, keywright.ErrUndecryptable)
	_, err = client.Key(team, "absent").Encrypt(t.Context(), row, nil)
	wantError(t, err, keywright.ErrNotFound)
	_, err = client.Key("other", "data").Encrypt(t.Context(), row, nil)
	wantError(t, err, keywright.ErrForbidden)
}

func TestTokenSource(t *testing.T) {
	client, folder := connect(t)
	profile := client.Profile(team, "api")
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var claims struct{ Sub, Jti string }
		if profile.Verify(r.Context(), strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer "), "", &claims) == nil {
			_, _ = io.WriteString(w, claims.Sub+" "+claims.Jti)
		}
	}))
	defer server.Close()
	source := profile.TokenSource(t.Context(), map[string]string{"sub": "alice"}, 0)
	call := func() string {
		return string(must(io.ReadAll(must((&http.Client{Transport: &oauth2.Transport{Source: source}}).Get(server.URL)).Body)))
	}
	if first := call(); !strings.HasPrefix(first, "alice ") || call() != first {
		t.Fatal("the token was not accepted, or not kept: ", first)
	}

	short := profile.TokenSource(t.Context(), nil, time.Second)
	first := must(short.Token())
	time.Sleep(time.Until(first.Expiry))
	if must(short.Token()).AccessToken == first.AccessToken {
		t.Fatal("an expired token was kept")
	}
	invalid, ok := errors.AsType[*keywright.InvalidTokenError](profile.Verify(t.Context(), "a.b.c", "", nil))
	if !ok || invalid.Reason != "Malformed" {
		t.Fatal(invalid)
	}
	write(t, folder, "token", []byte("stale"))
	time.Sleep(time.Second)
	_, err := short.Token()
	wantError(t, err, keywright.ErrUnauthenticated)
}

func TestChangedFilesAreReadAgain(t *testing.T) {
	client, folder := connect(t)
	client.Retries = 0
	stranger := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: selfSigned(must(client.Key(team, "api").Signer(t.Context()))).Raw})
	for _, change := range []struct {
		file     string
		contents []byte
		kind     error
	}{{"token", []byte("stale"), keywright.ErrUnauthenticated}, {"ca.crt", stranger, keywright.ErrUnreachable}} {
		good := must(os.ReadFile(filepath.Join(folder, change.file)))
		write(t, folder, change.file, change.contents)
		_, err := client.Profile(team, "api").Sign(t.Context(), nil, 0)
		wantError(t, err, change.kind)
		write(t, folder, change.file, good)
		must(client.Profile(team, "api").Sign(t.Context(), nil, 0))
	}
}

// The signer at SLOW_SIGNER takes one request a second.
func TestARefusedRequestIsRepeated(t *testing.T) {
	_, folder := connect(t)
	client := must(keywright.New(os.Getenv("SLOW_SIGNER"), filepath.Join(folder, "ca.crt"), filepath.Join(folder, "token")))
	burst := func(count int) error {
		failures := make([]error, count)
		var group sync.WaitGroup
		for index := range failures {
			group.Go(func() { _, failures[index] = client.Profile(team, "api").Sign(t.Context(), nil, 0) })
		}
		group.Wait()
		return errors.Join(failures...)
	}
	client.Retries = 0
	wantError(t, burst(50), keywright.ErrRateLimited)
	client.Retries = 10
	if err := burst(3); err != nil {
		t.Fatal(err)
	}
}
