package system

import (
	"context"
	"net"

	"github.com/apache/thrift/lib/go/thrift"

	"github.com/mrpd/mrpd/bench/internal/load"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

// Callers are clients as the Thrift compiler generates them. Each has a connection of its
// own to the coordinator, and one request at a time on it.
type Callers []caller

type caller struct {
	multicast *mrpd.MulticastClient
	store     *mrpd.StoreClient
	admin     *mrpd.AdminClient
}

// Thrift connects some callers, with the library's default settings. Their connections end
// with ctx, or at Close.
func (m *Mrpd) Thrift(ctx context.Context, n int) (Callers, error) {
	callers := make(Callers, n)
	for i := range callers {
		conn, err := net.Dial("tcp", m.Addrs()[0])
		if err != nil {
			return nil, err
		}
		m.clients = append(m.clients, conn)
		context.AfterFunc(ctx, func() { _ = conn.Close() })
		cfg := new(thrift.TConfiguration)
		protocol := thrift.NewTBinaryProtocolConf(thrift.NewTFramedTransportConf(thrift.NewTSocketFromConnConf(conn, cfg), cfg), cfg)
		service := func(name string) thrift.TClient {
			return thrift.NewTStandardClient(protocol, thrift.NewTMultiplexedProtocol(protocol, name))
		}
		callers[i] = caller{mrpd.NewMulticastClient(service("Multicast")), mrpd.NewStoreClient(service("Store")), mrpd.NewAdminClient(service("Admin"))}
	}
	return callers, nil
}

// Pings is the least that a request can cost.
func (cs Callers) Pings() load.Work {
	return load.Work{
		Op: func(ctx context.Context, caller int) error {
			_, err := cs[caller].admin.Ping(ctx, &mrpd.PingRequest{})
			return err
		},
		Check: func(context.Context) (float64, error) { return 1, nil }, // a ping leaves nothing to check
	}
}

type thriftGroup struct {
	load.Feed // reads back
	callers   Callers
	id        int32
}

// Group appends through the callers, and leaves reading to readers.
func (cs Callers) Group(id int32, readers load.Feed) load.Feed { return thriftGroup{readers, cs, id} }

func (g thriftGroup) Append(ctx context.Context, caller int, data []byte) (load.Place, error) {
	r, err := g.callers[caller].multicast.Multicast(ctx, &mrpd.MulticastRequest{Group: g.id, Messages: [][]byte{data}})
	if err != nil {
		return load.Place{}, err
	}
	return load.Place{Seq: uint64(r.Seq)}, nil
}

type thriftStore struct {
	load.FullStore // does the rest
	callers        Callers
}

// Store puts and gets through the callers, and leaves the rest to another.
func (cs Callers) Store(rest load.FullStore) load.FullStore { return thriftStore{rest, cs} }

func (s thriftStore) Put(ctx context.Context, caller int, key string, value []byte) error {
	_, err := s.callers[caller].store.Put(ctx, &mrpd.StoreWriteRequest{Key: []byte(key), Value: value})
	return err
}

func (s thriftStore) Get(ctx context.Context, caller int, key string) ([]byte, error) {
	e, err := s.callers[caller].store.Read(ctx, &mrpd.StoreReadRequest{Key: []byte(key)})
	if err != nil {
		return nil, err
	}
	return e.Value, nil
}
