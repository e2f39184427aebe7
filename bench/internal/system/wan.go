package system

import (
	"bytes"
	"context"
	"net"
	"sync"
	"time"

	"github.com/mrpd/mrpd/bench/internal/load"
)

// A WAN puts a proxy in front of each node's peer port. Node n is in region n ÷ 10.
// Clients and ZooKeeper are not affected.
type WAN struct {
	OneWay    time.Duration // between regions
	Bandwidth float64       // bytes a second, each way, of every connection; 0 for no limit

	regions map[string]uint32 // by advertised address; not changed once a proxy runs
	cancel  context.CancelFunc
	work    sync.WaitGroup
}

// Connect is a step for StartMrpd. The proxies run until Close.
func (w *WAN) Connect(m *Mrpd) error {
	targets := map[string]string{}
	w.regions = map[string]uint32{}
	for _, e := range m.Endpoints {
		n := m.Node(e.ID)
		front := n.StepAside()
		w.regions[front], targets[front] = e.ID/10, n.PeerAddr
	}
	return w.listen(targets)
}

func (w *WAN) listen(targets map[string]string) error {
	ctx, cancel := context.WithCancel(context.Background())
	w.cancel = cancel
	for front, target := range targets {
		listener, err := net.Listen("tcp", front)
		if err != nil {
			return err
		}
		w.work.Go(func() { // so that the port is free once Close returns
			<-ctx.Done()
			_ = listener.Close()
		})
		w.work.Go(func() {
			for {
				conn, err := listener.Accept()
				if err != nil {
					return
				}
				w.work.Go(func() { w.serve(ctx, conn, w.regions[front], target) })
			}
		})
	}
	return nil
}

// Close stops the proxies. The WAN may then connect another cluster.
func (w *WAN) Close() error {
	if w.cancel != nil {
		w.cancel()
	}
	w.work.Wait()
	return nil
}

func (w *WAN) serve(ctx context.Context, in net.Conn, region uint32, target string) {
	ctx, hangUp := context.WithCancel(ctx)
	defer hangUp()
	context.AfterFunc(ctx, func() { _ = in.Close() })
	hello, from, ok := w.identify(in)
	if !ok {
		return // and so no cluster forms, rather than one with no delays
	}
	out, err := net.Dial("tcp", target)
	if err != nil {
		return
	}
	context.AfterFunc(ctx, func() { _ = out.Close() })
	var delay time.Duration
	if from != region {
		delay = w.OneWay
	}
	w.work.Go(func() {
		defer hangUp()
		w.forward(ctx, in, out, nil, delay)
	})
	w.forward(ctx, out, in, hello, delay)
}

// identify reads until it finds the caller's advertised address, which is in its
// handshake. On loopback nothing else tells callers apart.
func (w *WAN) identify(in net.Conn) (hello []byte, region uint32, ok bool) {
	buf := make([]byte, 1024)
	for read := 0; read < len(buf); {
		n, err := in.Read(buf[read:])
		if err != nil {
			break
		}
		read += n
		for addr, region := range w.regions {
			if bytes.Contains(buf[:read], []byte(addr)) {
				return buf[:read], region, true
			}
		}
	}
	return nil, 0, false
}

// forward copies first and then src to dst, until either fails.
func (w *WAN) forward(ctx context.Context, dst, src net.Conn, first []byte, delay time.Duration) {
	type chunk struct {
		data []byte
		due  time.Time
	}
	const chunkBytes, inFlight = 8 << 10, 1024
	chunks := make(chan chunk, inFlight)
	w.work.Go(func() {
		defer close(chunks)
		var sent time.Time // when the link will have sent all that it has been given
		buf := make([]byte, chunkBytes)
		for data := first; ; {
			if now := time.Now(); now.After(sent) {
				sent = now
			}
			if w.Bandwidth > 0 {
				sent = sent.Add(time.Duration(float64(len(data)) / w.Bandwidth * float64(time.Second)))
			}
			select {
			case chunks <- chunk{data, sent.Add(delay)}:
			case <-ctx.Done():
				return
			}
			n, err := src.Read(buf)
			if err != nil {
				return
			}
			data = bytes.Clone(buf[:n])
		}
	})
	for c := range chunks {
		if wait := time.Until(c.due); wait > 0 && load.Sleep(ctx, wait) != nil {
			return
		}
		if _, err := dst.Write(c.data); err != nil {
			return
		}
	}
}
