package keywright

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"
)

func TestASourceUsesItsLastTokenWhileTheSignerHangs(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		source := &tokenSource{ctx: t.Context(), sign: func(ctx context.Context) (Token, error) {
			select {
			case <-ctx.Done():
			case <-time.After(time.Minute):
			}
			return Token{}, ErrUnreachable
		}}
		began := time.Now()
		source.last.Store(&keptToken{Token{JWT: "old", ExpiresAt: began.Add(time.Minute)}, began})
		if token, err := source.Token(); err != nil || token.AccessToken != "old" || time.Since(began) != time.Second {
			t.Fatal(token, err, time.Since(began))
		}
		time.Sleep(time.Minute)
		if _, err := source.Token(); !errors.Is(err, ErrUnreachable) {
			t.Fatal(err)
		}
	})
}
