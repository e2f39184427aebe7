package replica

import (
	"encoding/binary"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/base/wire"
)

// A session's id says where and when it was opened:
//
//	random (12 bytes) | checksum of the cluster's id
//	random (9 bytes) | epoch (3 bytes) | that checksum, inverted
//
// The second form is for an epoch above zero. Without the checksum, a cluster restored from a
// backup would take an old session for a new one, and run its retries again.
const (
	epochAt = 9
	tagAt   = 12
	// lastEpoch stands for any later one too, which costs only some needless questions.
	lastEpoch = 1<<24 - 1
)

var errForeign = fault.New(ErrSessionExpired, "the session belongs to another cluster, such as the one that this was restored from; open another")

// Seal marks a session's random id with its cluster, and with an epoch that its service has reached.
func Seal(s *Session, clusterID string, epoch uint64) {
	tag := wire.Checksum([]byte(clusterID))
	if epoch = min(epoch, lastEpoch); epoch > 0 {
		s.ID[epochAt], s.ID[epochAt+1], s.ID[epochAt+2], tag = byte(epoch>>16), byte(epoch>>8), byte(epoch), ^tag
	}
	binary.BigEndian.PutUint32(s.ID[tagAt:], tag)
}

// OpenedIn returns the epoch that a session was sealed with, or an error if it is another cluster's.
func OpenedIn(s Session, clusterID string) (epoch uint64, _ error) {
	if s == (Session{}) {
		return 0, nil
	}
	switch tag := wire.Checksum([]byte(clusterID)); binary.BigEndian.Uint32(s.ID[tagAt:]) {
	case tag:
		return 0, nil
	case ^tag:
		return uint64(binary.BigEndian.Uint32(s.ID[epochAt-1:]) & lastEpoch), nil
	}
	return 0, errForeign
}
