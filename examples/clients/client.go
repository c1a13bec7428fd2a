// Prints a token for alice. The defaults are the mounts of workload.yaml.
package main

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"log"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"time"
)

func main() {
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM([]byte(mounted("ca.crt")))
	transport := &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}}
	client := &http.Client{Transport: transport, Timeout: 10 * time.Second}

	namespace := cmp.Or(os.Getenv("NAMESPACE"), "default")
	url := mounted("url") + "/v1/namespaces/" + namespace + "/signingprofiles/api/sign"
	request, err := http.NewRequest("POST", url, strings.NewReader(`{"claims": {"sub": "alice"}, "ttl": "15m"}`))
	check(err)
	// The kubelet renews this file, so it is read for each request.
	request.Header.Set("Authorization", "Bearer "+mounted("token"))
	response, err := client.Do(request)
	check(err)
	defer response.Body.Close()

	var reply struct{ Token, Detail string }
	check(json.NewDecoder(response.Body).Decode(&reply))
	if response.StatusCode != http.StatusOK {
		log.Fatal(reply.Detail)
	}
	fmt.Println(reply.Token)
}

func mounted(name string) string {
	contents, err := os.ReadFile(filepath.Join(cmp.Or(os.Getenv("MOUNT"), "/var/run/keywright"), name))
	check(err)
	return string(contents)
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
