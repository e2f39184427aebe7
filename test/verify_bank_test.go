package test

import (
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/test/harness"
	idl "github.com/mrpd/mrpd/thrift/mrpd"
)

// miscommand has the store run other commands than it was sent. Each change below keeps
// a command's partitions, and the shape of its result.
func miscommand(change func(*storecmd.Command)) harness.Meddler {
	return unbundled(func(call harness.Message, forward forwarder) (harness.Message, error) {
		var req idl.SubmitRequest
		if !call.Decode("Replicas:submit", &req) || req.ServiceName != "store" {
			return forward(call)
		}
		for i, encoded := range req.Commands {
			if cmd, err := storecmd.Decode(encoded); err == nil {
				change(&cmd)
				req.Commands[i] = cmd.Encode()
			}
		}
		return forward(call.With(&req))
	})
}

func isTransfer(cmd *storecmd.Command) bool {
	return len(cmd.Conditions) == 1 && cmd.Conditions[0].Relation == storecmd.AtLeast
}

func dropGuard(cmd *storecmd.Command) {
	if isTransfer(cmd) {
		cmd.Conditions[0].Number = 0
	}
}

func dropPayment(cmd *storecmd.Command) {
	if isTransfer(cmd) {
		cmd.Ops[1].Delta = 0
	}
}

func dropRevision(cmd *storecmd.Command) {
	if cmd.Kind == storecmd.Scan {
		cmd.Revision = 0
	}
}
