package keywright

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"time"
)

// What a caller can do about a failure. Test for these with [errors.Is].
var (
	// ErrUnreachable means that no answer came.
	ErrUnreachable = errors.New("keywright: cannot reach the signer")
	// ErrUnauthenticated means that the token has expired or is for another audience.
	ErrUnauthenticated = errors.New("keywright: unauthenticated")
	// ErrForbidden means that RBAC does not allow it.
	ErrForbidden = errors.New("keywright: forbidden")
	// ErrNotFound means that there is no such object or version.
	ErrNotFound = errors.New("keywright: not found")
	// ErrNotActive means that a Signer's version has been replaced. Get a new Signer.
	ErrNotActive = errors.New("keywright: the version is not active")
	// ErrDisabled means that the version is disabled, and can be enabled again.
	ErrDisabled = errors.New("keywright: the version is disabled")
	// ErrRevoked means that the version is revoked.
	ErrRevoked = errors.New("keywright: the version is revoked")
	// ErrExpired means that the version has expired.
	ErrExpired = errors.New("keywright: the version has expired")
	// ErrUndecryptable means that the ciphertext was altered, or is for another key or aad.
	ErrUndecryptable = errors.New("keywright: undecryptable")
	// ErrRateLimited means that the caller is over a limit, even after the retries.
	ErrRateLimited = errors.New("keywright: rate limited")
	// ErrUnavailable means that the signer or its backend cannot serve now.
	ErrUnavailable = errors.New("keywright: unavailable")
)

// Error is the signer's answer that is not a success.
type Error struct {
	// Status is the HTTP status.
	Status int
	// Reason is the signer's word for it, such as LifetimeTooLong.
	Reason string
	// Detail says what is wrong, and how to fix it.
	Detail string
	// RetryAfter is how long the signer asks the caller to wait.
	RetryAfter time.Duration `json:"-"`
}

func (e *Error) Error() string {
	return fmt.Sprintf("keywright: %d %s: %s", e.Status, e.Reason, e.Detail)
}

// Unwrap returns the matching Err variable, or nil if the request itself is at fault.
func (e *Error) Unwrap() error {
	switch e.Status {
	case http.StatusUnauthorized:
		return ErrUnauthenticated
	case http.StatusForbidden:
		return ErrForbidden
	case http.StatusTooManyRequests:
		return ErrRateLimited
	case http.StatusBadGateway, http.StatusServiceUnavailable, http.StatusGatewayTimeout:
		return ErrUnavailable
	}
	switch e.Reason {
	case "KeyNotFound":
		return ErrNotFound
	case "NotActive":
		return ErrNotActive
	case "Disabled":
		return ErrDisabled
	case "Revoked":
		return ErrRevoked
	case "Expired":
		return ErrExpired
	case "Malformed", "Undecryptable", "UnknownKid":
		return ErrUndecryptable
	}
	return nil
}

func readError(response *http.Response, body []byte) *Error {
	refusal := &Error{}
	// The body may be a proxy's, and not the signer's.
	if json.Unmarshal(body, refusal) != nil {
		refusal.Detail = fmt.Sprintf("%.300q", body)
	}
	seconds, _ := strconv.ParseUint(response.Header.Get("Retry-After"), 10, 16)
	refusal.Status, refusal.RetryAfter = response.StatusCode, time.Duration(seconds)*time.Second
	return refusal
}

func temporary(err error) bool {
	return errors.Is(err, ErrUnreachable) || errors.Is(err, ErrRateLimited) || errors.Is(err, ErrUnavailable)
}
