// Multicast sends to two groups of a running cluster, and delivers both in their
// merged order. Start a cluster with `mrpd dev`, then:
//
//	go run ./examples/multicast
package main

import (
	"context"
	"flag"
	"fmt"
	"io"
	"log"
	"os"
	"strings"

	"github.com/mrpd/mrpd/client"
)

func main() {
	addrs := flag.String("addr", "127.0.0.1:7201", "client addresses of some nodes")
	flag.Parse()
	if err := run(context.Background(), strings.Split(*addrs, ","), os.Stdout); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, addrs []string, out io.Writer) error {
	c, err := client.New(client.Config{Addrs: addrs})
	if err != nil {
		return err
	}
	defer c.Close()

	for i, text := range []string{"one", "two", "three"} {
		if _, err := c.Multicast(ctx, uint32(1+i%2), []byte(text)); err != nil {
			return err
		}
	}
	// Every reader of both groups sees this same order.
	for m, err := range c.Deliver(client.Subscription{Groups: []uint32{1, 2}}).All(ctx) {
		if err != nil {
			return err
		}
		fmt.Fprintf(out, "group %d seq %d: %q\n", m.Group, m.Seq, m.Data)
	}
	return nil
}
