// Does one job with go-jose, go-oidc, crypto/x509 or x/oauth2, and prints the result. The job is
// JSON on standard input.
//
//	go-jose        verifies a token, and prints its claims
//	go-jose chain  the same with the key of a certificate of the set, which must lead to Root
//	go-jose oauth  gets a token by client_credentials, and prints it
//	go-jose oidc   verifies a token knowing only its issuer's URL, and prints its subject
package main

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"log"
	"net/http"
	"os"
	"strings"

	"github.com/coreos/go-oidc/v3/oidc"
	"github.com/go-jose/go-jose/v4"
	"golang.org/x/oauth2"
	"golang.org/x/oauth2/clientcredentials"
)

type job struct {
	Jwks, Token, Alg, Root, URL string
	Scopes                      []string
	InForm                      bool
}

func main() {
	var given job
	check(json.NewDecoder(os.Stdin).Decode(&given))
	var result []byte
	switch strings.Join(os.Args[1:], " ") {
	case "oauth":
		result = fetch(given)
	case "oidc":
		result = discover(given)
	case "chain":
		result = verify(given, certifiedKey)
	default:
		result = verify(given, func(_ job, set jose.JSONWebKeySet, _ string) any { return set })
	}
	_, err := os.Stdout.Write(result)
	check(err)
}

func verify(given job, key func(job, jose.JSONWebKeySet, string) any) []byte {
	var set jose.JSONWebKeySet
	check(json.Unmarshal([]byte(given.Jwks), &set))
	token, err := jose.ParseSignedCompact(given.Token, []jose.SignatureAlgorithm{jose.SignatureAlgorithm(given.Alg)})
	check(err)
	claims, err := token.Verify(key(given, set, token.Signatures[0].Header.KeyID))
	check(err)
	return claims
}

// In reading the set, go-jose has compared each x5c with its key and its thumbprints.
func certifiedKey(given job, set jose.JSONWebKeySet, kid string) any {
	chain := set.Key(kid)[0].Certificates
	issuers := x509.NewCertPool()
	for _, issuer := range chain[1:] {
		issuers.AddCert(issuer)
	}
	// Verify takes a root's own signature on trust.
	if len(chain) == 1 {
		check(chain[0].CheckSignature(chain[0].SignatureAlgorithm, chain[0].RawTBSCertificate, chain[0].Signature))
	}
	_, err := chain[0].Verify(x509.VerifyOptions{Roots: roots(given), Intermediates: issuers})
	check(err)
	return chain[0].PublicKey
}

func discover(given job) []byte {
	provider, err := oidc.NewProvider(trusting(given), given.URL)
	check(err)
	token, err := provider.Verifier(&oidc.Config{SkipClientIDCheck: true}).Verify(trusting(given), given.Token)
	check(err)
	result, err := json.Marshal(token.Subject)
	check(err)
	return result
}

func trusting(given job) context.Context {
	client := &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots(given)}}}
	return context.WithValue(context.Background(), oauth2.HTTPClient, client)
}

func fetch(given job) []byte {
	config := clientcredentials.Config{
		ClientID: "system:serviceaccount:any:one", ClientSecret: given.Token, TokenURL: given.URL,
		Scopes: given.Scopes, AuthStyle: oauth2.AuthStyleInHeader,
	}
	if given.InForm {
		config.AuthStyle = oauth2.AuthStyleInParams
	}
	token, err := config.Token(trusting(given))
	check(err)
	result, err := json.Marshal(token)
	check(err)
	return result
}

func roots(given job) *x509.CertPool {
	pool := x509.NewCertPool()
	pool.AppendCertsFromPEM([]byte(given.Root))
	return pool
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
