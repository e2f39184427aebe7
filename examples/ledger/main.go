// Ledger is a service of your own: accounts in two partitions, with transfers between
// them that are atomic and never overdraw. It hosts three nodes, moves money from many
// goroutines, and audits the books meanwhile.
//
//	go run ./examples/ledger
package main

import (
	"context"
	_ "embed"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"path/filepath"

	"golang.org/x/sync/errgroup"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/node"
	"github.com/mrpd/mrpd/services"
)

//go:embed cluster.yaml
var clusterFile []byte

func main() {
	dir, err := os.MkdirTemp("", "mrpd-ledger-")
	if err == nil {
		err = errors.Join(run(context.Background(), dir, os.Stdout), os.RemoveAll(dir))
	}
	if err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, dir string, out io.Writer) error {
	file := filepath.Join(dir, "cluster.yaml")
	if err := os.WriteFile(file, clusterFile, 0o600); err != nil {
		return err
	}
	dev, err := node.StartDev(ctx, node.DevConfig{Dir: dir, File: file, Services: map[string]services.Factory{"ledger": newLedger}})
	if err != nil {
		return err
	}
	defer dev.Close()
	c, err := client.New(client.Config{Addrs: dev.ClientAddrs()})
	if err != nil {
		return err
	}
	defer c.Close()
	books := c.Service("ledger")

	// Cash is in partition 0, and rent and sales in partition 1. The clerks try to spend more than there is.
	if err := move(ctx, books, transfer{sales, "cash", 100}); err != nil {
		return err
	}
	var clerks errgroup.Group
	for range 3 {
		clerks.Go(func() (err error) {
			for err == nil {
				if err = move(ctx, books, transfer{"cash", "rent", 3}); err == nil {
					_, err = audit(ctx, books)
				}
			}
			if err.Error() == noFunds {
				return nil
			}
			return err
		})
	}
	if err := clerks.Wait(); err != nil {
		return err
	}
	all, err := audit(ctx, books)
	if err == nil {
		fmt.Fprintln(out, "balances:", all)
	}
	return err
}

func move(ctx context.Context, books *client.Service, t transfer) error {
	command, err := json.Marshal(t)
	if err != nil {
		return err
	}
	results, err := books.Apply(ctx, command, t.From, t.To)
	if err == nil && len(results[0]) > 0 {
		return errors.New(string(results[0]))
	}
	return err
}

// audit reads every partition at one point of the order, so it never sees half a transfer.
func audit(ctx context.Context, books *client.Service) (balances, error) {
	results, err := books.Query(ctx, nil)
	if err != nil {
		return nil, err
	}
	all := balances{}
	for _, result := range results {
		if err := json.Unmarshal(result, &all); err != nil {
			return nil, err
		}
	}
	var total int64
	for _, balance := range all {
		total += balance
	}
	if total != 0 {
		return nil, fmt.Errorf("the books are off by %d", total)
	}
	return all, nil
}
