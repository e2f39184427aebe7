package node

import (
	"bytes"
	"fmt"
	"io"
	"strconv"
	"sync/atomic"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

// The writer carries no position from node to node, so only real time orders its writes.
func TestABackupHoldsAStateThatWas(t *testing.T) {
	r := startDevRig(t, apartFile)
	r.outrun(3)
	var stop atomic.Bool
	var pairs atomic.Int64
	var writer errgroup.Group
	ahead, behind := mrpd.NewStoreClient(r.thrift(3, "Store")), mrpd.NewStoreClient(r.thrift(4, "Store"))
	writer.Go(func() (err error) {
		for err == nil && !stop.Load() {
			value := fmt.Append(nil, pairs.Add(1))
			if _, err = ahead.Put(r.ctx, &mrpd.StoreWriteRequest{Key: []byte("a"), Value: value}); err == nil {
				_, err = behind.Put(r.ctx, &mrpd.StoreWriteRequest{Key: []byte("z"), Value: value})
			}
		}
		return err
	})
	r.await("both keys are written", func() bool { return pairs.Load() > 1 })
	c := r.client(client.ReplyThrift, 1)
	_, err := c.Multicast(r.ctx, 1, make([]byte, 8<<20)) // it is read first, while the writes go on
	r.must(err)
	in, err := c.Backup(r.ctx)
	r.must(err)
	archive, err := io.ReadAll(in)
	r.must(err)
	stop.Store(true)
	r.must(writer.Wait())

	dir := t.TempDir()
	_, err = Restore(r.ctx, RestoreConfig{Archive: bytes.NewReader(archive), Dir: dir})
	r.must(err)
	restored, err := StartDev(r.ctx, DevConfig{Dir: dir})
	r.must(err)
	defer func() { r.must(restored.Close()) }()
	c, err = client.New(client.Config{Addrs: restored.ClientAddrs()})
	r.must(err)
	defer c.Close()
	read := func(key string) (n int, revision uint64) {
		e, err := c.Store().Read(r.ctx, key)
		r.must(err)
		n, err = strconv.Atoi(string(e.Value))
		r.must(err)
		return n, e.Revision
	}
	a, revisionOfA := read("a")
	if z, _ := read("z"); z != a && z != a-1 {
		t.Errorf("the backup has a = %d and z = %d, which never was", a, z)
	}
	_, err = c.Store().Put(r.ctx, "z", []byte("0"))
	r.must(err)
	if _, next := read("z"); next <= revisionOfA && revisionOfA > 0 {
		t.Errorf("revision %d came after %d", next, revisionOfA)
	}
}
