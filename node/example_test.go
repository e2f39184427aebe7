package node_test

import (
	"context"
	"fmt"
	"os"
	"time"

	"github.com/mrpd/mrpd/node"
)

// One node multicasts and another delivers, with no client in between. In
// production each program calls Start for its own node.
func Example() {
	check := func(err error) {
		if err != nil {
			panic(err)
		}
	}
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	dir, err := os.MkdirTemp("", "mrpd-example")
	check(err)
	defer func() { check(os.RemoveAll(dir)) }()
	cluster, err := node.StartDev(ctx, node.DevConfig{Dir: dir})
	check(err)
	defer func() { check(cluster.Close()) }()

	sender, reader := cluster.Nodes()[0], cluster.Nodes()[2]
	for _, text := range []string{"hello", "world"} {
		_, err := sender.Multicast(ctx, 1, []byte(text))
		check(err)
	}
	for m, err := range reader.Deliver(ctx, "", 1, 2) {
		check(err)
		fmt.Printf("group %d, message %d: %s\n", m.Group, m.Seq, m.Data)
		if m.Seq == 2 {
			break
		}
	}
	// Output:
	// group 1, message 1: hello
	// group 1, message 2: world
}
