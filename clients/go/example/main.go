// Prints a token for alice, signed by the profile api.
package main

import (
	"cmp"
	"context"
	"fmt"
	"log"
	"os"

	keywright "keywright.dev/keywright.git/clients/go"
)

func main() {
	client, err := keywright.FromMount(cmp.Or(os.Getenv("MOUNT"), keywright.Mount))
	if err != nil {
		log.Fatal(err)
	}
	profile := client.Profile(cmp.Or(os.Getenv("NAMESPACE"), "default"), "api")
	token, err := profile.Sign(context.Background(), map[string]string{"sub": "alice"}, 0)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(token.JWT)
}
