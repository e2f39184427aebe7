package replica

import (
	"github.com/mrpd/mrpd/internal/fault"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/wire"
)

func parseSession(b []byte) (s Session, err error) {
	r := wire.NewReader(b[copy(s.ID[:], b):])
	if s.Expires = merge.Slot(r.Uint()); r.Close() != nil || s.Expires == 0 {
		return Session{}, fault.New(fault.ErrInvalid, "the session is not one that a node has opened")
	}
	return s, nil
}
