package harness

import (
	"fmt"
	"math/rand/v2"
	"net"
)

// Blocks lie below the ports that the kernel hands out and those that zktest
// picks, so nothing is given a node's port while the node is down.
const (
	firstPort = 10000
	blocks    = 75
	// BlockSize leaves room for `mrpd dev`, whose HTTP ports are 100 above the rest.
	BlockSize = 127
)

// Ports is a block of BlockSize loopback ports that no other Ports has, in any
// process. The claim is a listener on the port just below the block, which the
// kernel releases however its owner ends.
type Ports struct {
	First int
	claim net.Listener
}

// ReservePorts returns a block whose ports are all free.
func ReservePorts() (*Ports, error) {
	var err error
	for _, block := range rand.Perm(blocks) {
		p := &Ports{First: firstPort + block*(BlockSize+1) + 1}
		if p.claim, err = net.Listen("tcp", p.Addr(-1)); err != nil {
			continue
		}
		if err = p.free(); err == nil {
			return p, nil
		}
		p.Release()
	}
	return nil, fmt.Errorf("no block of ports is free: %w", err)
}

func (p *Ports) free() error {
	for i := range BlockSize {
		l, err := net.Listen("tcp", p.Addr(i))
		if err != nil {
			return err
		}
		_ = l.Close()
	}
	return nil
}

// Addr returns the address of the block's port i, from 0.
func (p *Ports) Addr(i int) string { return fmt.Sprint("127.0.0.1:", p.First+i) }

// Release gives the block up.
func (p *Ports) Release() { _ = p.claim.Close() }
