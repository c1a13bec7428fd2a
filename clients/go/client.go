// Package keywright calls Keywright's signer. It needs no access to the Kubernetes API.
//
// A [Client] gives a [Profile], for tokens, and a [Key], for data and bare signatures.
package keywright

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"
)

// Mount is where the example pod mounts url, ca.crt and token.
const Mount = "/var/run/keywright"

const (
	attemptDeadline = time.Minute
	firstPause      = 200 * time.Millisecond
	longestPause    = 10 * time.Second
	maxReplyBytes   = 32 << 20
)

// Client is a signer, and who calls it. It is safe for concurrent use.
type Client struct {
	// Retries is how often a request is repeated after a temporary failure. The default is 4. No
	// call of this package changes anything in the signer, so each is safe to repeat.
	Retries int

	url, caFile, tokenFile string

	mutex sync.Mutex
	ca    []byte
	http  *http.Client
}

// FromMount reads the files url, ca.crt and token of a folder, such as [Mount].
func FromMount(folder string) (*Client, error) {
	address, err := os.ReadFile(filepath.Join(folder, "url"))
	if err != nil {
		return nil, fmt.Errorf("keywright: %w", err)
	}
	return New(strings.TrimSpace(string(address)), filepath.Join(folder, "ca.crt"), filepath.Join(folder, "token"))
}

// New trusts only the certificates in caFile. Both files are read for each request, since the
// kubelet renews the token, and the CA can be replaced.
func New(address, caFile, tokenFile string) (*Client, error) {
	if !strings.HasPrefix(address, "https://") {
		return nil, fmt.Errorf("keywright: the signer's URL %q must start with https://", address)
	}
	client := &Client{Retries: 4, url: strings.TrimRight(address, "/"), caFile: caFile, tokenFile: tokenFile}
	if _, err := client.trusting(); err != nil {
		return nil, err
	}
	return client, nil
}

func objectPath(namespace, resource, name string) string {
	return "/v1/namespaces/" + url.PathEscape(namespace) + "/" + resource + "/" + url.PathEscape(name)
}

// call sends a POST of request, or a GET if that is nil.
func (c *Client) call(ctx context.Context, path string, request, reply any) error {
	var body []byte
	if request != nil {
		var err error
		if body, err = json.Marshal(request); err != nil {
			return fmt.Errorf("keywright: %w", err)
		}
		defer clear(body)
	}
	pause := firstPause
	for left := c.Retries; ; left-- {
		err := c.attempt(ctx, path, body, reply)
		if left <= 0 || ctx.Err() != nil || !temporary(err) {
			return err
		}
		wait := pause
		if refusal, ok := errors.AsType[*Error](err); ok {
			wait = max(wait, refusal.RetryAfter)
		}
		// Callers that were refused together must not return together.
		select {
		case <-time.After(min(wait+rand.N(pause), longestPause)):
		case <-ctx.Done():
			return errors.Join(ctx.Err(), err)
		}
		pause = min(2*pause, longestPause)
	}
}

func (c *Client) attempt(ctx context.Context, path string, body []byte, reply any) error {
	client, err := c.trusting()
	if err != nil {
		return err
	}
	token, err := os.ReadFile(c.tokenFile)
	if err != nil {
		return fmt.Errorf("keywright: %w", err)
	}
	method := http.MethodPost
	if body == nil {
		method = http.MethodGet
	}
	// The transport may still read the body after it has returned, so it gets a copy.
	request, err := http.NewRequestWithContext(ctx, method, c.url+path, bytes.NewReader(bytes.Clone(body)))
	if err != nil {
		return fmt.Errorf("keywright: %w", err)
	}
	request.Header.Set("Authorization", "Bearer "+string(bytes.TrimSpace(token)))
	request.Header.Set("Content-Type", "application/json")
	response, err := client.Do(request)
	if err != nil {
		return fmt.Errorf("%w: %w", ErrUnreachable, err)
	}
	defer response.Body.Close()
	text, err := io.ReadAll(io.LimitReader(response.Body, maxReplyBytes))
	defer clear(text)
	if err != nil {
		return fmt.Errorf("%w: %w", ErrUnreachable, err)
	}
	if response.StatusCode != http.StatusOK {
		return readError(response, text)
	}
	if json.Unmarshal(text, reply) != nil {
		return errors.New("keywright: the reply cannot be read; is the URL a Keywright signer's?")
	}
	return nil
}

// trusting returns a client that trusts what the CA's file holds now.
func (c *Client) trusting() (*http.Client, error) {
	ca, err := os.ReadFile(c.caFile)
	if err != nil {
		return nil, fmt.Errorf("keywright: %w", err)
	}
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if c.http != nil && bytes.Equal(ca, c.ca) {
		return c.http, nil
	}
	roots := x509.NewCertPool()
	if !roots.AppendCertsFromPEM(ca) {
		return nil, fmt.Errorf("keywright: %s is not a PEM certificate", c.caFile)
	}
	if c.http != nil {
		c.http.CloseIdleConnections()
	}
	c.ca, c.http = ca, &http.Client{
		Timeout: attemptDeadline,
		// A redirect would take the token elsewhere.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		Transport: &http.Transport{
			Proxy:               http.ProxyFromEnvironment,
			TLSClientConfig:     &tls.Config{RootCAs: roots},
			TLSHandshakeTimeout: 10 * time.Second,
			MaxIdleConnsPerHost: 16,
			// The signer closes a connection after two idle minutes.
			IdleConnTimeout: 90 * time.Second,
		},
	}
	return c.http, nil
}

// binary is bytes that are base64url in JSON.
type binary []byte

func (b binary) MarshalText() ([]byte, error) {
	return base64.RawURLEncoding.AppendEncode(nil, b), nil
}

func (b *binary) UnmarshalText(text []byte) (err error) {
	*b, err = base64.RawURLEncoding.AppendDecode(nil, text)
	return err
}
