package harness

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/mrpd/mrpd/internal/base/wire"
)

// ZooKeeperID stands for ZooKeeper among the nodes of a Split.
const ZooKeeperID = 0

// A Network relays the connections that nodes make to each other and to ZooKeeper, so
// that it can partition them without privileges. Clients always reach every node.
//
// The kernel drops a cut connection's packets, so a node gets no acknowledgement and no
// reset. Unlike in a real partition, a new connection opens before it falls silent.
//
// It owns a goroutine for each listener and two for each connection. Close stops them.
type Network struct {
	ctx    context.Context
	cancel context.CancelFunc
	work   sync.WaitGroup

	mu      sync.Mutex
	sides   [][]uint32 // nil if nothing is cut
	sockets map[*net.TCPConn]link
	changed chan struct{} // closed and replaced by each Split
}

type link struct{ from, to uint32 }

// NewNetwork puts nodes that have yet to start on a network. The caller must call Close.
func NewNetwork(nodes ...*Node) (*Network, error) {
	w := &Network{sockets: map[*net.TCPConn]link{}, changed: make(chan struct{})}
	w.ctx, w.cancel = context.WithCancel(context.Background())
	for _, n := range nodes {
		if err := w.attach(n); err != nil {
			w.Close()
			return nil, err
		}
	}
	return w, nil
}

// attach relays the connections to a node, and its own to ZooKeeper.
func (w *Network) attach(n *Node) error {
	front := n.StepAside()
	if _, err := w.listen(front, n.PeerAddr, linkInHello); err != nil {
		return err
	}
	server, root, _ := strings.Cut(n.cfg.ZooKeeper, "/")
	zooKeeper, err := w.listen("127.0.0.1:0", server, func(io.Reader) (link, error) { return link{n.ID, ZooKeeperID}, nil })
	n.Flags = append(n.Flags, "--zookeeper", zooKeeper+"/"+root)
	return err
}

// linkInHello reads the start of internal/transport's handshake, without TLS.
func linkInHello(from io.Reader) (link, error) {
	var head struct {
		Magic [4]byte
		Size  uint16
	}
	if err := binary.Read(from, binary.BigEndian, &head); err != nil {
		return link{}, err
	}
	body := make([]byte, head.Size)
	if _, err := io.ReadFull(from, body); err != nil {
		return link{}, err
	}
	r := wire.NewReader(body)
	_, _, _ = r.Uint(), r.Uint(), r.Bytes() // the versions and the cluster
	return link{r.Uint32(), r.Uint32()}, r.Err()
}

// listen relays from front to back, and returns the address that it listens on.
func (w *Network) listen(front, back string, identify func(io.Reader) (link, error)) (string, error) {
	listener, err := net.Listen("tcp4", front)
	if err != nil {
		return "", err
	}
	context.AfterFunc(w.ctx, func() { _ = listener.Close() })
	w.work.Go(func() {
		for {
			in, err := listener.Accept()
			if err != nil {
				return
			}
			w.work.Go(func() { w.relay(in.(*net.TCPConn), back, identify) })
		}
	})
	return listener.Addr().String(), nil
}

func (w *Network) relay(in *net.TCPConn, back string, identify func(io.Reader) (link, error)) {
	ctx, cancel := context.WithCancel(w.ctx)
	defer cancel()
	context.AfterFunc(ctx, func() { w.release(in) })
	var seen bytes.Buffer
	l, err := identify(io.TeeReader(in, &seen))
	if err != nil || w.admit(ctx, in, l) != nil {
		return
	}
	dialled, err := new(net.Dialer).DialContext(ctx, "tcp4", back)
	if err != nil {
		return
	}
	out := dialled.(*net.TCPConn)
	defer w.release(out)
	if w.admit(ctx, out, l) != nil {
		return
	}
	w.work.Go(func() {
		_, _ = io.Copy(in, out) // either end may close or fail
		cancel()
	})
	_, _ = io.Copy(out, io.MultiReader(&seen, in))
}

// admit puts a socket under the control of Split, and waits until its link is not cut.
func (w *Network) admit(ctx context.Context, socket *net.TCPConn, l link) error {
	for {
		w.mu.Lock()
		cut, changed := w.isCut(l), w.changed
		err := deafen(socket, cut)
		if err == nil {
			w.sockets[socket] = l
		}
		w.mu.Unlock()
		if err != nil || !cut {
			return err
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (w *Network) release(socket *net.TCPConn) {
	w.mu.Lock()
	defer w.mu.Unlock()
	delete(w.sockets, socket)
	_ = socket.Close()
}

func (w *Network) isCut(l link) bool {
	return w.sides != nil && !slices.ContainsFunc(w.sides, func(side []uint32) bool {
		return slices.Contains(side, l.from) && slices.Contains(side, l.to)
	})
}

// deafen has the kernel drop all that arrives at a socket, or no longer. It asks for a
// time to live that no packet on loopback has.
func deafen(socket *net.TCPConn, deaf bool) error {
	least := 0
	if deaf {
		least = 255
	}
	raw, err := socket.SyscallConn()
	if err != nil {
		return err
	}
	var setErr error
	err = raw.Control(func(fd uintptr) { setErr = unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_MINTTL, least) })
	return errors.Join(err, setErr)
}

// Split cuts each link whose ends share no side, and heals the others. Sides may overlap.
func (w *Network) Split(sides ...[]uint32) (err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.sides = sides
	for socket, l := range w.sockets {
		err = errors.Join(err, deafen(socket, w.isCut(l)))
	}
	close(w.changed)
	w.changed = make(chan struct{})
	return err
}

// Heal undoes Split.
func (w *Network) Heal() error { return w.Split() }

// Close closes every connection.
func (w *Network) Close() {
	w.cancel()
	w.work.Wait()
}
