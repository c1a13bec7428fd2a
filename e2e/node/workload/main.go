// Command workload is what the node test's pods run. It shares no code with Keywright.
//
//	workload sign    has the signer make tokens, and sends each to the verifier
//	workload read    sends the token that a sidecar keeps in a file
//	workload hold    reads an exported key once, and sends tokens that it signs itself
//	workload verify  checks tokens against its mounted JWKS, with go-jose
//	workload         sleeps, as a pod's sandbox
//
// Each token gives one line, "ok KID" or "FAIL WHY". Nothing is tried twice.
package main

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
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
		repeat(signAndSend)
	case "read":
		repeat(readAndSend)
	case "hold":
		signer, err := exportedSigner()
		if err != nil {
			log.Fatal(err)
		}
		repeat(func() (string, error) {
			token, err := jwt.Signed(signer).Claims(jwt.Claims{Subject: subject}).Serialize()
			if err != nil {
				return "", err
			}
			return send(token)
		})
	case "verify":
		server := http.Server{Addr: ":8080", Handler: http.HandlerFunc(serve), ReadTimeout: deadline}
		log.Fatal(server.ListenAndServe())
	default:
		time.Sleep(24 * time.Hour)
	}
}

func repeat(step func() (string, error)) {
	for {
		began := time.Now()
		kid, err := step()
		report(began, kid, err)
		time.Sleep(500 * time.Millisecond)
	}
}

func readAndSend() (string, error) {
	token, err := os.ReadFile("/var/run/token/jwt")
	if err != nil {
		return "", err
	}
	return send(string(token))
}

func exportedSigner() (jose.Signer, error) {
	file, fileErr := os.ReadFile("/var/run/key/es256.key")
	kid, kidErr := os.ReadFile("/var/run/key/es256.kid")
	block, _ := pem.Decode(file)
	if block == nil || kidErr != nil {
		return nil, errors.Join(errors.New("there is no key"), fileErr, kidErr)
	}
	key, err := x509.ParsePKCS8PrivateKey(block.Bytes)
	if err != nil {
		return nil, err
	}
	return jose.NewSigner(jose.SigningKey{Algorithm: jose.ES256, Key: jose.JSONWebKey{Key: key, KeyID: string(kid)}}, nil)
}

// send gives a token to the verifier, and returns its kid.
func send(token string) (string, error) {
	parsed, err := jwt.ParseSigned(token, []jose.SignatureAlgorithm{jose.ES256})
	if err != nil {
		return "", err
	}
	client := &http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: deadline}
	_, err = post(client, os.Getenv("VERIFIER"), token, http.Header{})
	return parsed.Headers[0].KeyID, err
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
	var signed struct{ Token string }
	if err := json.Unmarshal(reply, &signed); err != nil {
		return "", err
	}
	return send(signed.Token)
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
	if claims.Subject != subject && claims.Subject != "system:serviceaccount:shop:reader" {
		return "", fmt.Errorf("the subject is %q", claims.Subject)
	}
	return token.Headers[0].KeyID, claims.Validate(jwt.Expected{})
}
