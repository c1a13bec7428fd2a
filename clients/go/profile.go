package keywright

import (
	"context"
	"encoding/json"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/oauth2"
)

// Profile is a SigningProfile.
type Profile struct {
	client *Client
	path   string
}

// Token is a signed JWT.
type Token struct {
	// JWT is its compact form.
	JWT string `json:"token"`
	// Kid names the key that has signed it.
	Kid string
	// ExpiresAt is its exp.
	ExpiresAt time.Time
}

// InvalidTokenError is the signer's word that a token is not valid.
type InvalidTokenError struct {
	// Reason says why, such as Expired or Revoked.
	Reason string
}

func (e *InvalidTokenError) Error() string { return "keywright: the token is not valid: " + e.Reason }

// Profile returns a SigningProfile. It makes no call.
func (c *Client) Profile(namespace, name string) Profile {
	return Profile{c, objectPath(namespace, "signingprofiles", name)}
}

// Sign signs a JWT with claims that marshal to a JSON object. With a ttl of 0, it lives for the
// profile's maxTTL.
func (p Profile) Sign(ctx context.Context, claims any, ttl time.Duration) (Token, error) {
	if claims == nil {
		claims = struct{}{}
	}
	request := map[string]any{"claims": claims}
	if ttl != 0 {
		request["ttl"] = fmt.Sprintf("%ds", ttl/time.Second)
	}
	var token Token
	err := p.client.call(ctx, p.path+"/sign", request, &token)
	return token, err
}

// Verify checks a JWT, and unmarshals its claims. With an empty audience, any of the profile's will
// do. A token that is not valid gives an [*InvalidTokenError].
func (p Profile) Verify(ctx context.Context, jwt, audience string, claims any) error {
	request := map[string]string{"token": jwt}
	if audience != "" {
		request["audience"] = audience
	}
	var verdict struct {
		Valid  bool
		Reason string
		Claims json.RawMessage
	}
	if err := p.client.call(ctx, p.path+"/verify", request, &verdict); err != nil {
		return err
	}
	if !verdict.Valid {
		return &InvalidTokenError{verdict.Reason}
	}
	if claims == nil {
		return nil
	}
	return json.Unmarshal(verdict.Claims, claims)
}

// TokenSource gives the same token until two thirds of its life are over. If the signer cannot be
// reached then, the last token is used for as long as it lives, and no caller waits for more than a
// second.
func (p Profile) TokenSource(ctx context.Context, claims any, ttl time.Duration) oauth2.TokenSource {
	source := &tokenSource{ctx: ctx, sign: func(ctx context.Context) (Token, error) { return p.Sign(ctx, claims, ttl) }}
	source.last.Store(&keptToken{})
	return source
}

const renewalPatience = time.Second

type tokenSource struct {
	ctx      context.Context
	sign     func(context.Context) (Token, error)
	renewing sync.Mutex
	last     atomic.Pointer[keptToken]
}

type keptToken struct {
	Token
	renewAt time.Time
}

func (s *tokenSource) Token() (*oauth2.Token, error) {
	if !s.renewing.TryLock() {
		if last := s.last.Load(); time.Now().Before(last.ExpiresAt) {
			return last.bearer(), nil
		}
		s.renewing.Lock()
	}
	defer s.renewing.Unlock()
	last := s.last.Load()
	if time.Now().Before(last.renewAt) {
		return last.bearer(), nil
	}
	ctx, canWait := s.ctx, time.Until(last.ExpiresAt) > renewalPatience
	if canWait {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, renewalPatience)
		defer cancel()
	}
	token, err := s.sign(ctx)
	if err != nil {
		if !canWait || !temporary(err) {
			return nil, err
		}
		token = last.Token
	}
	s.last.Store(&keptToken{token, time.Now().Add(time.Until(token.ExpiresAt) * 2 / 3)})
	return token.bearer(), nil
}

func (t Token) bearer() *oauth2.Token {
	return &oauth2.Token{AccessToken: t.JWT, TokenType: "Bearer", Expiry: t.ExpiresAt}
}
