package test

import (
	"math"
	"strconv"
	"strings"

	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/ownership"
	"github.com/mrpd/mrpd/test/harness"
	idl "github.com/mrpd/mrpd/thrift/mrpd"
)

// aboutRevisions changes the commands of verify's revisions workload, and no other's, before
// they run, and then their results. Either function may be nil.
func aboutRevisions(command func(*storecmd.Command), result func(*storecmd.Command, *storecmd.Result)) harness.Meddler {
	return unbundled(func(call harness.Message, forward forwarder) (harness.Message, error) {
		var req idl.SubmitRequest
		if !call.Decode("Replicas:submit", &req) || req.ServiceName != "store" {
			return forward(call)
		}
		theirs := map[int]*storecmd.Command{}
		for i, encoded := range req.Commands {
			if cmd, err := storecmd.Decode(encoded); err == nil && strings.Contains(string(encoded), "/revisions/") {
				if theirs[i] = &cmd; command != nil {
					command(&cmd)
					req.Commands[i] = cmd.Encode()
				}
			}
		}
		req.ReplyTo = nil // so that the results pass through here
		var resp idl.SubmitResponse
		reply, err := forward(call.With(&req))
		if err != nil || result == nil || !reply.Decode("submit", &resp) {
			return reply, err
		}
		for _, partition := range resp.Partitions {
			for i, cmd := range theirs {
				r, err := storecmd.DecodeResult(partition.Results[i])
				if err != nil {
					return nil, err
				}
				result(cmd, &r)
				partition.Results[i] = r.Encode()
			}
		}
		return reply.With(&resp), nil
	})
}

// noHistory answers a read of one key at a revision with the key as it is now.
func noHistory() harness.Meddler {
	return aboutRevisions(func(cmd *storecmd.Command) {
		if cmd.Kind == storecmd.Read {
			cmd.Revision = 0
		}
	}, nil)
}

// renumber gives each write another revision. Reads find nothing, so they cannot give that away.
func renumber(change func(uint64) uint64) harness.Meddler {
	return aboutRevisions(func(cmd *storecmd.Command) {
		if cmd.Kind == storecmd.Read || cmd.Kind == storecmd.Scan {
			cmd.Key, cmd.Prefix, cmd.Revision = absentBeside(cmd.Key), "nothing", 0
		}
	}, func(cmd *storecmd.Command, r *storecmd.Result) {
		if !cmd.ReadOnly() {
			r.Revision = change(r.Revision)
		}
	})
}

// absentBeside returns a key that nobody writes, in the same of two hashed partitions as another.
// A node would refuse a read that has been sent to the wrong one.
func absentBeside(key string) string {
	absent, partitions := "nothing", ownership.ByHash(2)
	for i := 0; partitions.Of(absent) != partitions.Of(key); i++ {
		absent = "nothing" + strconv.Itoa(i)
	}
	return absent
}

func sameRevision(uint64) uint64       { return 7 }
func backwards(revision uint64) uint64 { return math.MaxInt64 - revision }
