// Verifies a token with go-jose and prints its claims. The job is JSON on standard input.
package main

import (
	"encoding/json"
	"log"
	"os"

	"github.com/go-jose/go-jose/v4"
)

func main() {
	var job struct{ Jwks, Token, Alg string }
	var set jose.JSONWebKeySet
	check(json.NewDecoder(os.Stdin).Decode(&job))
	check(json.Unmarshal([]byte(job.Jwks), &set))
	token, err := jose.ParseSignedCompact(job.Token, []jose.SignatureAlgorithm{jose.SignatureAlgorithm(job.Alg)})
	check(err)
	claims, err := token.Verify(set)
	check(err)
	_, err = os.Stdout.Write(claims)
	check(err)
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
