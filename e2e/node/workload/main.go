// Command workload is what the node test's pods run. It shares no code with Keywright.
//
//	workload sign    has the signer make tokens, and sends each to the verifier
//	workload verify  checks tokens against its mounted JWKS, with go-jose
//	workload         sleeps, as a pod's sandbox
//
// Each token gives one line, "ok KID" or "FAIL WHY". Nothing is tried twice.
package main

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"os"
	"strings"
	"sync/atomic"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"
)

const (
	route    = "/v1/namespaces/shop/signingprofiles/api/sign"
	subject  = "customer"
	deadline = 30 * time.Second
)

func main() {
	switch strings.Join(os.Args[1:], " ") {
	case "sign":
		for {
			began := time.Now()
			kid, err := signAndSend()
			report(began, kid, err)
			time.Sleep(500 * time.Millisecond)
		}
	case "verify":
		server := http.Server{Addr: ":8080", Handler: http.HandlerFunc(serve), ReadTimeout: deadline}
		log.Fatal(server.ListenAndServe())
	default:
		time.Sleep(24 * time.Hour)
	}
}

func report(began time.Time, kid string, err error) {
	if err != nil {
		fmt.Printf("FAIL at %s, after %s: %q\n", began.Format(time.TimeOnly), time.Since(began), err)
	} else {
		fmt.Println("ok", kid)
	}
}

func signAndSend() (string, error) {
	url, urlErr := os.ReadFile("/keywright/url")
	ca, caErr := os.ReadFile("/keywright/ca.crt")
	credential, credentialErr := os.ReadFile("/keywright/token")
	if err := errors.Join(urlErr, caErr, credentialErr); err != nil {
		return "", err
	}
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(ca)
	// A new connection each time, so that every request goes through the Service's endpoints.
	transport := &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, DisableKeepAlives: true}
	client := &http.Client{Transport: transport, Timeout: deadline}

	reply, err := post(client, string(url)+route, fmt.Sprintf(`{"claims":{"sub":%q}}`, subject), http.Header{
		"Authorization": {"Bearer " + string(credential)},
		"Content-Type":  {"application/json"},
	})
	if err != nil {
		return "", err
	}
	var signed struct{ Token, Kid string }
	if err := json.Unmarshal(reply, &signed); err != nil {
		return "", err
	}
	_, err = post(client, os.Getenv("VERIFIER"), signed.Token, http.Header{})
	return signed.Kid, err
}

func post(client *http.Client, url, body string, header http.Header) ([]byte, error) {
	request, err := http.NewRequest(http.MethodPost, url, strings.NewReader(body))
	if err != nil {
		return nil, err
	}
	request.Header = header
	response, err := client.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	reply, err := io.ReadAll(response.Body)
	if err == nil && response.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s: %s: %s", url, response.Status, reply)
	}
	return reply, err
}

// serve also checks the first token again each time, since a rotation must not end its life.
func serve(response http.ResponseWriter, request *http.Request) {
	began := time.Now()
	token, err := io.ReadAll(request.Body)
	var kid string
	if err == nil {
		kid, err = verify(string(token))
	}
	if err == nil {
		first.CompareAndSwap(nil, &token)
		_, err = verify(string(*first.Load()))
	}
	report(began, kid, err)
	if err != nil {
		http.Error(response, err.Error(), http.StatusUnauthorized)
	}
}

var first atomic.Pointer[[]byte]

func verify(compact string) (string, error) {
	file, err := os.ReadFile("/jwks/jwks.json")
	if err != nil {
		return "", err
	}
	var set jose.JSONWebKeySet
	if err := json.Unmarshal(file, &set); err != nil {
		return "", err
	}
	token, err := jwt.ParseSigned(compact, []jose.SignatureAlgorithm{jose.ES256})
	if err != nil {
		return "", err
	}
	var claims jwt.Claims
	if err := token.Claims(set, &claims); err != nil {
		return "", err
	}
	return token.Headers[0].KeyID, claims.Validate(jwt.Expected{Subject: subject})
}
