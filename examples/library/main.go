// Library runs three nodes inside this program. Each multicasts, and all deliver the
// same order with no client in between. A real deployment calls node.Start, once in
// each process.
//
//	go run ./examples/library
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"os"

	"golang.org/x/sync/errgroup"

	"github.com/mrpd/mrpd/node"
)

func main() {
	dir, err := os.MkdirTemp("", "mrpd-library-")
	if err == nil {
		err = errors.Join(run(context.Background(), dir, os.Stdout), os.RemoveAll(dir))
	}
	if err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, dir string, out io.Writer) error {
	dev, err := node.StartDev(ctx, node.DevConfig{Dir: dir})
	if err != nil {
		return err
	}
	defer dev.Close()
	nodes := dev.Nodes()

	var senders errgroup.Group
	for i, n := range nodes {
		senders.Go(func() error {
			_, err := n.Multicast(ctx, uint32(i+1), fmt.Appendf(nil, "hello from %d", i+1))
			return err
		})
	}
	if err := senders.Wait(); err != nil {
		return err
	}

	for i, n := range nodes {
		var order []string
		for m, err := range n.Deliver(ctx, "", 1, 2, 3) {
			if err != nil {
				return err
			}
			if order = append(order, string(m.Data)); len(order) == len(nodes) {
				break
			}
		}
		fmt.Fprintf(out, "node %d: %q\n", i+1, order)
	}
	return nil
}
