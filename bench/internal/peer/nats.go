package peer

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/mrpd/mrpd/bench/internal/load"
	"github.com/mrpd/mrpd/bench/internal/system"
)

const (
	streamName = "bench" // and its subject
	// natsPatience bounds a question to a cluster that is forming, which may ignore it.
	natsPatience = 500 * time.Millisecond
)

// Each server is named by its client address.
const natsConfig = `server_name: %[1]q
listen: %[1]q
jetstream {store_dir: %[2]q, sync_interval: always, max_memory_store: %[3]d, max_file_store: %[3]d}
cluster {name: bench, listen: %[4]q, routes: ["nats://%[5]s", "nats://%[6]s"]}
`

type natsCluster struct {
	*servers
	stream jetstream.Stream
}

// NATS implements system.Peers.
func (p *Peers) NATS(ctx context.Context, memory bool, keep int64) (_ system.Peer[load.Feed], err error) {
	s, err := p.prepare(ctx, "nats-server", "github.com/nats-io/nats-server/v2")
	if err != nil {
		return nil, err
	}
	defer system.Abandon(s, &err)
	for i := range members {
		dir := filepath.Join(s.dir, fmt.Sprint("server-", i))
		config := fmt.Appendf(nil, natsConfig, s.clientAddr(i), dir, 4*keep,
			s.peerAddr(i), s.peerAddr((i+1)%members), s.peerAddr((i+2)%members))
		if err := os.WriteFile(dir+".conf", config, 0o600); err != nil {
			return nil, err
		}
		if err := s.start("--config", dir+".conf"); err != nil {
			return nil, err
		}
	}
	c := &natsCluster{servers: s}
	var js jetstream.JetStream
	err = s.await(ctx, func(context.Context) (err error) {
		js, err = c.dial(s.clientAddr(0))
		return err
	})
	if err != nil {
		return nil, err
	}
	cfg := jetstream.StreamConfig{Name: streamName, Replicas: members, MaxBytes: keep, Storage: jetstream.FileStorage}
	if memory {
		cfg.Storage = jetstream.MemoryStorage
	}
	return c, s.await(ctx, func(ctx context.Context) (err error) {
		ctx, cancel := context.WithTimeout(ctx, natsPatience)
		defer cancel()
		c.stream, err = js.CreateStream(ctx, cfg)
		return err
	})
}

func (c *natsCluster) dial(addr string) (jetstream.JetStream, error) {
	conn, err := nats.Connect(addr)
	if err != nil {
		return nil, err
	}
	c.hangUps = append(c.hangUps, conn.Close)
	return jetstream.New(conn)
}

func (c *natsCluster) Connect(ctx context.Context, connections int) (load.Feed, error) {
	var leader string
	err := c.await(ctx, func(ctx context.Context) error {
		ctx, cancel := context.WithTimeout(ctx, natsPatience)
		defer cancel()
		info, err := c.stream.Info(ctx)
		if err != nil {
			return err
		}
		behind := func(p *jetstream.PeerInfo) bool { return !p.Current }
		if leader = info.Cluster.Leader; leader == "" || slices.ContainsFunc(info.Cluster.Replicas, behind) {
			return errors.New("the stream has no leader, or a replica that is behind")
		}
		return nil
	})
	stream := make(natsStream, connections)
	for i := 0; i < connections && err == nil; i++ {
		stream[i], err = c.dial(leader)
	}
	return stream, err
}

type natsStream []jetstream.JetStream

func (s natsStream) Append(ctx context.Context, caller int, data []byte) (load.Place, error) {
	ack, err := s[caller%len(s)].Publish(ctx, streamName, data)
	if err != nil {
		return load.Place{}, err
	}
	return load.Place{Seq: ack.Sequence}, nil
}

func (s natsStream) Replay(ctx context.Context, visit func(load.Place, []byte)) error {
	consumer, err := s[0].OrderedConsumer(ctx, streamName, jetstream.OrderedConsumerConfig{})
	if err != nil || consumer.CachedInfo().NumPending == 0 {
		return err
	}
	return consume(ctx, consumer, func(meta *jetstream.MsgMetadata, data []byte) bool {
		visit(load.Place{Seq: meta.Sequence.Stream}, data)
		return meta.NumPending > 0
	})
}

func (s natsStream) Follow(ctx context.Context, started func(), visit func(seq uint64)) error {
	stream, err := s[0].Stream(ctx, streamName)
	if err != nil {
		return err
	}
	consumer, err := s[0].OrderedConsumer(ctx, streamName, jetstream.OrderedConsumerConfig{
		DeliverPolicy: jetstream.DeliverByStartSequencePolicy, OptStartSeq: stream.CachedInfo().State.LastSeq + 1,
	})
	if err != nil {
		return err
	}
	started()
	return consume(ctx, consumer, func(meta *jetstream.MsgMetadata, _ []byte) bool {
		visit(meta.Sequence.Stream)
		return true
	})
}

// consume passes messages to visit for as long as it wants more.
func consume(ctx context.Context, consumer jetstream.Consumer, visit func(*jetstream.MsgMetadata, []byte) (more bool)) error {
	messages, err := consumer.Messages(jetstream.PullMaxBytes(8 << 20))
	if err != nil {
		return err
	}
	defer messages.Stop()
	defer context.AfterFunc(ctx, messages.Stop)()
	for {
		m, err := messages.Next()
		if err != nil {
			return errors.Join(err, ctx.Err())
		}
		meta, err := m.Metadata()
		if err != nil {
			return err
		}
		if !visit(meta, m.Data()) {
			return nil
		}
	}
}
