package server

import (
	"context"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/backup"
	"github.com/mrpd/mrpd/internal/front/thriftio"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

// Backups is the node's side of backups. *backup.Service implements it.
type Backups interface {
	Start() (id []byte, err error)
	Read(ctx context.Context, id []byte, offset uint64) (backup.Chunk, error)
	End(ctx context.Context, id []byte) error
}

func (a adminService) Backup(ctx context.Context, r *mrpd.BackupRequest) (_ *mrpd.BackupResponse, err error) {
	k := callOf(ctx)
	k.yield()
	k.awaitTurn()
	var chunk backup.Chunk
	switch backups := k.roles.Backups; {
	case r == nil || r.Offset < 0 || len(r.ID) == 0 && (r.Offset != 0 || r.Release):
		err = fault.New(fault.ErrInvalid, "a backup begins with an empty request, and goes on with its id and an offset")
	case len(r.ID) == 0:
		r.ID, err = backups.Start()
	case r.Release:
		err = backups.End(ctx, r.ID)
	default:
		chunk, err = backups.Read(ctx, r.ID, uint64(r.Offset))
	}
	if err == nil && !k.hold(len(chunk.Data)) {
		err = k.conn.s.noRoomForReply(fault.ErrOverloaded)
	}
	return &mrpd.BackupResponse{ID: r.ID, Data: chunk.Data, Done: chunk.Done, Failure: chunk.Failure}, thriftio.Exception(err)
}
