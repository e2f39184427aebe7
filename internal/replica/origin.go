package replica

import (
	"encoding/binary"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/base/wire"
)

// A session's id ends with the checksum of its cluster's. A cluster restored from a
// backup would otherwise take an old session for a new one, and run its retries again.
const tagAt = 12

var errForeign = fault.New(ErrSessionExpired, "the session belongs to another cluster, such as the one that this was restored from; open another")

func (h *Host) tag(s *Session) {
	binary.BigEndian.PutUint32(s.ID[tagAt:], wire.Checksum([]byte(h.cfg.ClusterID)))
}

func (h *Host) checkOrigin(s Session) error {
	ours := s
	if h.tag(&ours); s != ours && s != (Session{}) {
		return errForeign
	}
	return nil
}
