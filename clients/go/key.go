package keywright

import "context"

// Key is a KeyObject, or one version of it.
type Key struct {
	client          *Client
	namespace, name string
	// entry is the name of one key of its ring.
	entry string
}

// Key returns a KeyObject by its name, its Key ID or the Key ID of one version. It makes no call.
func (c *Client) Key(namespace, name string) Key {
	return Key{client: c, namespace: namespace, name: name}
}

// Named picks one key of a ring that has several for the same job.
func (k Key) Named(name string) Key {
	k.entry = name
	return k
}

type fields map[string]any

type keyReply struct {
	Plaintext, Signature binary
	Ciphertext           string
}

func (k Key) path() string { return objectPath(k.namespace, "keyobjects", k.name) }

func (k Key) post(ctx context.Context, verb string, request fields) (reply keyReply, err error) {
	if k.entry != "" {
		request["key"] = k.entry
	}
	err = k.client.call(ctx, k.path()+"/"+verb, request, &reply)
	return reply, err
}

// Encrypt encrypts to the active version. aad ties the ciphertext to its place, and may be nil.
func (k Key) Encrypt(ctx context.Context, plaintext, aad []byte) (string, error) {
	reply, err := k.post(ctx, "encrypt", fields{"plaintext": binary(plaintext), "aad": binary(aad)})
	return reply.Ciphertext, err
}

// Decrypt is the reverse. It fails unless aad is the same.
func (k Key) Decrypt(ctx context.Context, ciphertext string, aad []byte) ([]byte, error) {
	reply, err := k.post(ctx, "decrypt", fields{"ciphertext": ciphertext, "aad": binary(aad)})
	return reply.Plaintext, err
}

// Rewrap moves a ciphertext to the active version. It fails unless aad is the same.
func (k Key) Rewrap(ctx context.Context, ciphertext string, aad []byte) (string, error) {
	reply, err := k.post(ctx, "rewrap", fields{"ciphertext": ciphertext, "aad": binary(aad)})
	return reply.Ciphertext, err
}

// DataKey makes a random key of this length to encrypt large data with. Store the ciphertext beside
// the data, and have [Key.Decrypt] turn it into the key again.
func (k Key) DataKey(ctx context.Context, length int, aad []byte) (key []byte, ciphertext string, err error) {
	reply, err := k.post(ctx, "datakey", fields{"bytes": length, "aad": binary(aad)})
	return reply.Plaintext, reply.Ciphertext, err
}
