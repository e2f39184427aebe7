// A program in a module of its own that needs the client alone.
package main

import (
	"context"
	"log"
	"os"

	"github.com/mrpd/mrpd/client"
)

func main() {
	c, err := client.New(client.Config{Addrs: []string{os.Getenv("MRPD_ADDR")}})
	if err != nil {
		log.Fatal(err)
	}
	if _, err := c.Multicast(context.Background(), 1, []byte("installed")); err != nil {
		log.Fatal(err)
	}
	if err := c.Close(); err != nil {
		log.Fatal(err)
	}
}
