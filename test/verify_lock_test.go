package test

import (
	"bytes"
	"slices"
	"strings"

	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/test/harness"
	idl "github.com/mrpd/mrpd/thrift/mrpd"
)

// sparingLocks keeps a lie from the lock workload, which would end the run before the workload
// that the lie is meant for has met it.
func sparingLocks(meddle harness.Meddler) harness.Meddler {
	return func(call harness.Message, forward forwarder) (harness.Message, error) {
		var req idl.SubmitRequest
		if bytes.Contains(call, []byte("/lock/")) || call.Decode("Replicas:submit", &req) && slices.ContainsFunc(req.Commands, storecmd.IsLease) {
			return forward(call)
		}
		var truth harness.Message // a poll for watches need not name their keys, but its reply does
		lie, err := meddle(call, func(call harness.Message) (_ harness.Message, err error) {
			truth, err = forward(call)
			return truth, err
		})
		if bytes.Contains(truth, []byte("/lock/")) {
			return truth, err
		}
		return lie, err
	}
}

// hideContenders leaves all but the latest out of each scan of a lock.
func hideContenders() harness.Meddler {
	return unbundled(func(call harness.Message, forward forwarder) (harness.Message, error) {
		var resp idl.SubmitResponse
		reply, err := forward(call)
		if err != nil || !call.Decode("Replicas:submit", new(idl.SubmitRequest)) || !reply.Decode("submit", &resp) {
			return reply, err
		}
		for _, partition := range resp.Partitions {
			for i, encoded := range partition.Results {
				r, err := storecmd.DecodeResult(encoded)
				if err != nil || len(r.Entries) < 2 || !strings.Contains(r.Entries[0].Key, "/lock/") {
					continue
				}
				r.Entries = r.Entries[len(r.Entries)-1:] // a lease's id, and so a key, rises with time
				partition.Results[i] = r.Encode()
			}
		}
		return reply.With(&resp), nil
	})
}
