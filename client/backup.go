package client

import (
	"context"
	"io"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

// Backup returns an archive of the whole cluster, for `mrpd restore`. It is cut at one
// position of the order, after all that was acknowledged before the call, and is made as it
// is read, under ctx. It is whole only if Read returns io.EOF. After ErrUnavailable, a new
// backup may succeed.
//
// The caller must close it. The nodes give up one that is not read for a minute.
func (c *Client) Backup(ctx context.Context) (io.ReadCloser, error) {
	var started mrpd.BackupResponse
	if err := c.call(ctx, "Admin:backup", new(mrpd.BackupRequest), &started, false); err != nil {
		return nil, err
	}
	return &archive{c: c, ctx: ctx, next: mrpd.BackupRequest{ID: started.ID}}, nil
}

type archive struct {
	c    *Client
	ctx  context.Context
	next mrpd.BackupRequest
	data []byte
	err  error
}

func (a *archive) Read(p []byte) (int, error) {
	for len(a.data) == 0 && a.err == nil {
		var chunk mrpd.BackupResponse
		switch a.err = a.c.call(a.ctx, "Admin:backup", &a.next, &chunk, false); {
		case a.err != nil:
		case chunk.Failure != "":
			a.err = fault.New(ErrUnavailable, "the backup has failed: %s", chunk.Failure)
		case chunk.Done:
			a.err = io.EOF
		default:
			a.data, a.next.Offset = chunk.Data, a.next.Offset+int64(len(chunk.Data))
		}
	}
	n := copy(p, a.data)
	a.data = a.data[n:]
	return n, a.err
}

// Close never fails: a node that it cannot tell gives the backup up by itself.
func (a *archive) Close() error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(a.ctx), time.Second)
	defer cancel()
	_ = a.c.call(ctx, "Admin:backup", &mrpd.BackupRequest{ID: a.next.ID, Release: true}, new(mrpd.BackupResponse), false)
	a.data, a.err = nil, ErrClosed
	return nil
}
