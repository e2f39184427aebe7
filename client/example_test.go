package client_test

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/node"
)

// startCluster runs three nodes in this process.
func startCluster() (addrs []string, stop func()) {
	dir, err := os.MkdirTemp("", "mrpd-example-")
	if err != nil {
		log.Fatal(err)
	}
	dev, err := node.StartDev(context.Background(), node.DevConfig{Dir: dir})
	if err != nil {
		log.Fatal(err)
	}
	return dev.ClientAddrs(), func() {
		dev.Close()
		os.RemoveAll(dir)
	}
}

func Example() {
	addrs, stop := startCluster()
	defer stop()
	ctx := context.Background()

	c, err := client.New(client.Config{Addrs: addrs})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()

	for _, text := range []string{"hello", "world"} {
		if _, err := c.Multicast(ctx, 1, []byte(text)); err != nil {
			log.Fatal(err)
		}
	}
	for m, err := range c.Deliver(client.Subscription{Groups: []uint32{1, 2}}).All(ctx) {
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("group %d, seq %d: %s\n", m.Group, m.Seq, m.Data)
	}
	// Output:
	// group 1, seq 1: hello
	// group 1, seq 2: world
}

// One goroutine can keep many messages in flight, in order.
func ExamplePipeline() {
	addrs, stop := startCluster()
	defer stop()
	ctx := context.Background()

	c, err := client.New(client.Config{Addrs: addrs})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()

	pipeline := c.Pipeline(1)
	var sent []*client.Pending
	for i := range 3 {
		p, err := pipeline.Send(ctx, fmt.Appendf(nil, "event %d", i))
		if err != nil {
			log.Fatal(err)
		}
		sent = append(sent, p)
	}
	for _, p := range sent {
		fmt.Println(p.Wait(ctx))
	}
	// Output:
	// 1 <nil>
	// 2 <nil>
	// 3 <nil>
}

// A named subscriber goes on after what it has acknowledged, on any node.
func ExampleReader_Ack() {
	addrs, stop := startCluster()
	defer stop()
	ctx := context.Background()

	c, err := client.New(client.Config{Addrs: addrs})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()

	for _, order := range []string{"first order", "second order"} {
		if _, err := c.Multicast(ctx, 1, []byte(order)); err != nil {
			log.Fatal(err)
		}
		r := c.Deliver(client.Subscription{Groups: []uint32{1}, Subscriber: "billing"})
		for m, err := range r.All(ctx) {
			if err != nil {
				log.Fatal(err)
			}
			fmt.Printf("billed the %s\n", m.Data)
			if err := r.Ack(ctx, m.Cursor); err != nil {
				log.Fatal(err)
			}
		}
	}
	// Output:
	// billed the first order
	// billed the second order
}
