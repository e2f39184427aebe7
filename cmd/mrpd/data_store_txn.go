package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/base/textfile"
)

func newStoreTxnCommand() *cobra.Command {
	return serviceCommand(&cobra.Command{
		Use:   "txn [FILE]",
		Short: "Run several operations as one atomic command",
		Long: `Runs the JSON object in FILE, or in standard input, and prints a line of JSON for
each operation. Its keys may be in any partitions.

"ops" lists operations, each with a "key" and an "op": "read", "put" (with "value"),
"delete" or "add" (with "delta"). A "scan" takes "prefix", "from" or "to" in place
of the key, and so may a "delete".

"if" may list conditions, each with a "key" and one of "version", "value", "exists",
"at_least", "at_most", "revision" and "create_revision". If one is false, the
operations in "else" run instead, and the exit status is 3.

With "all_or_nothing": true, one refused write leaves everything as it was.`,
		Example: `  echo '{"if":[{"key":"a","at_least":5}], "all_or_nothing":true,
    "ops":[{"op":"add","key":"a","delta":-5},{"op":"add","key":"b","delta":5}],
    "else":[{"op":"read","key":"a"}]}' | mrpd store txn
  echo '{"ops":[{"op":"scan","prefix":"job/"},{"op":"delete","prefix":"job/"}]}' | mrpd store txn`,
		Args: takes(0, 1),
	}, func(ctx context.Context, s *session, args []string) error {
		j, err := readTxn(ctx, s, append(args, "-")[0])
		if err != nil {
			return err
		}
		txn, err := j.txn()
		if err != nil {
			return fmt.Errorf("%w; nothing was sent", err)
		}
		outcomes, err := request(ctx, s, func(ctx context.Context) ([]client.Outcome, error) { return s.Store().Txn(ctx, txn) })
		if err == nil {
			return printOutcomes(s, j.Ops, outcomes)
		}
		// Only a false condition leaves outcomes. Its exit status holds whatever else goes wrong.
		if trouble := printOutcomes(s, j.Else, outcomes); trouble != nil && !errors.Is(trouble, errOutputClosed) {
			return errors.Join(err, fmt.Errorf(`in "else": %w`, trouble))
		}
		return err
	})
}

func readTxn(ctx context.Context, s *session, name string) (*jsonTxn, error) {
	in, err := openInput(s, name)
	if err != nil {
		return nil, err
	}
	defer in.Close()
	limit, err := request(ctx, s, s.MessageLimit)
	if err != nil {
		return nil, err
	}
	var data []byte
	err = unlessEnded(ctx, func() (err error) {
		data, err = io.ReadAll(io.LimitReader(textfile.NewReader(in), int64(jsonLimit(limit))+1))
		return err
	})
	j := new(jsonTxn)
	switch {
	case err != nil:
	case len(data) > jsonLimit(limit):
		err = fmt.Errorf("it is over the cluster's limit of %d bytes", limit)
	default:
		err = decodeObject(data, j)
	}
	if err != nil {
		return nil, fmt.Errorf("read the txn: %w; nothing was sent", err)
	}
	return j, nil
}

// printOutcomes fails if an operation was refused, other than for an absent key.
func printOutcomes(s *session, ops []jsonOp, outcomes []client.Outcome) (failure error) {
	for i, o := range outcomes {
		s.result(outcomeOf(&ops[i], o))
		if failure == nil && o.Err != nil && !errors.Is(o.Err, client.ErrNotFound) {
			failure = fmt.Errorf("the txn has run, except for operation %d: %w", i, o.Err)
		}
	}
	err := s.out.flush()
	return cmp.Or(failure, err)
}

// A jsonOutcome is what an operation prints: an entry, a page, or how many keys it deleted.
type jsonOutcome struct {
	Deleted *int `json:"deleted,omitempty"`
	jsonEntry
	Entries    []jsonEntry `json:"entries,omitzero"`
	Next       *string     `json:"next,omitempty"`
	NextBase64 []byte      `json:"next_base64,omitempty"`
	Error      string      `json:"error,omitempty"`
}

func outcomeOf(op *jsonOp, o client.Outcome) (line jsonOutcome) {
	switch {
	case op.Op == "scan":
		line.Entries = make([]jsonEntry, len(o.Entries))
		for i, e := range o.Entries {
			line.Entries[i] = scannedOf(e, op.KeysOnly)
		}
		if o.Next != "" {
			line.Next, line.NextBase64 = textOrBase64([]byte(o.Next))
		}
	case op.hasRange():
		line = deletedOf(o)
	default:
		key, _ := op.key() // it was checked before the txn was sent
		e := client.Entry{Key: key, Value: o.Value, Version: o.Version, Revision: o.Revision, CreateRevision: o.CreateRevision, Lease: o.Lease}
		line.jsonEntry = scannedOf(e, o.Err != nil || op.Op == "put" || op.Op == "delete")
	}
	if r, ok := errors.AsType[*client.Refusal](o.Err); ok {
		line.Error = r.Kind.Error()
	}
	return line
}

func deletedOf(o client.Outcome) jsonOutcome {
	return jsonOutcome{Deleted: &o.Deleted, jsonEntry: jsonEntry{Revision: unlessZero(o.Revision)}}
}
