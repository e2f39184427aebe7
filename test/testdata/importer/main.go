// A program in a module of its own that runs a cluster and talks to it.
package main

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/node"
)

func main() {
	ctx := context.Background()
	dev, err := node.StartDev(ctx, node.DevConfig{Dir: os.Args[1]})
	check(err)
	c, err := client.New(client.Config{Addrs: dev.ClientAddrs()})
	check(err)
	seq, err := c.Multicast(ctx, 1, []byte("imported"))
	check(err)
	for m, err := range dev.Nodes()[2].Deliver(ctx, "", 1) {
		check(err)
		fmt.Printf("%d %s\n", seq, m.Data)
		break
	}
	check(c.Close())
	check(dev.Close())
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
