package harness

import (
	"math/rand/v2"
	"net"
	"sync"
	"sync/atomic"

	"github.com/mrpd/mrpd/thrift/mrpd"
)

// A Dropper loses a share of the UDP replies to clients on loopback. As a Proxy's
// Meddler, it has the nodes send them to sockets of its own. Close ends its goroutines.
type Dropper struct {
	Loss            float64 // from 0 to 1
	Passed, Dropped atomic.Int64

	mu      sync.Mutex
	sockets map[int32]*net.UDPConn // by the client's port
	work    sync.WaitGroup
}

// Meddle is a Meddler.
func (d *Dropper) Meddle(call Message, forward func(Message) (Message, error)) (_ Message, err error) {
	var open mrpd.OpenRepliesRequest
	var submit mrpd.SubmitRequest
	switch {
	case call.Decode("Replicas:openReplies", &open):
		open.Port, err = d.detour(open.Port)
		call = call.With(&open)
	case call.Decode("Replicas:submit", &submit) && submit.ReplyTo != nil:
		submit.ReplyTo.Port, err = d.detour(submit.ReplyTo.Port)
		call = call.With(&submit)
	}
	if err != nil {
		return nil, err
	}
	return forward(call)
}

// detour returns the port that stands for a client's.
func (d *Dropper) detour(port int32) (int32, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.sockets == nil {
		d.sockets = map[int32]*net.UDPConn{}
	}
	if d.sockets[port] == nil {
		loopback := net.IPv4(127, 0, 0, 1)
		socket, err := net.ListenUDP("udp", &net.UDPAddr{IP: loopback})
		if err != nil {
			return 0, err
		}
		d.sockets[port] = socket
		d.work.Go(func() { d.relay(socket, &net.UDPAddr{IP: loopback, Port: int(port)}) })
	}
	return int32(d.sockets[port].LocalAddr().(*net.UDPAddr).Port), nil
}

func (d *Dropper) relay(socket *net.UDPConn, client *net.UDPAddr) {
	for buffer := make([]byte, 64<<10); ; {
		n, err := socket.Read(buffer)
		if err != nil {
			return
		}
		if rand.Float64() < d.Loss {
			d.Dropped.Add(1)
		} else if _, err := socket.WriteToUDP(buffer[:n], client); err == nil {
			d.Passed.Add(1)
		}
	}
}

// Close closes the sockets. The proxies must be closed first.
func (d *Dropper) Close() {
	for _, socket := range d.sockets {
		_ = socket.Close()
	}
	d.work.Wait()
}
