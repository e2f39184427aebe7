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

type jsonTxn struct {
	If  []jsonCondition `json:"if"`
	Ops []jsonOp        `json:"ops"`
}

type jsonCondition struct {
	jsonEntry
	Exists *bool `json:"exists"`
}

type jsonOp struct {
	jsonEntry
	Op    string `json:"op"`
	Delta *int64 `json:"delta"`
}

func newStoreTxnCommand() *cobra.Command {
	return serviceCommand(&cobra.Command{
		Use:   "txn [FILE]",
		Short: "Run several operations as one atomic command",
		Long: `Runs the JSON object in FILE, or in standard input, and prints a line of JSON for
each operation.

"ops" lists operations, each with a "key" and an "op": "read", "put" (with "value"),
"delete" or "add" (with "delta"). They may be in any partitions.

"if" may list conditions, each with a "key" and one of "version", "value" and
"exists". All keys must then be in one partition. If a condition is false, nothing
runs and the exit status is 3.`,
		Example: `  echo '{"ops":[{"op":"add","key":"a","delta":-5},{"op":"add","key":"b","delta":5}]}' | mrpd store txn
  echo '{"if":[{"key":"a","value":"-5"}],"ops":[{"op":"delete","key":"a"}]}' | mrpd store txn`,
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
		if err != nil {
			return err
		}
		return printOutcomes(s, j.Ops, outcomes)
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

func (j *jsonTxn) txn() (t client.Txn, _ error) {
	for i := range j.If {
		cond, err := j.If[i].condition()
		if err != nil {
			return t, fmt.Errorf("condition %d: %w", i, err)
		}
		t.If = append(t.If, cond)
	}
	for i := range j.Ops {
		op, err := j.Ops[i].op()
		if err != nil {
			return t, fmt.Errorf("operation %d: %w", i, err)
		}
		t.Ops = append(t.Ops, op)
	}
	return t, nil
}

func (c *jsonCondition) condition() (client.Condition, error) {
	key, err := c.key()
	switch version, value, exists := c.Version != nil, c.hasValue(), c.Exists != nil; {
	case version && !value && !exists:
		return client.VersionIs(key, uint64(*c.Version)), err
	case value && !version && !exists:
		want, bad := c.value()
		return client.ValueIs(key, want), cmp.Or(err, bad)
	case !exists || version || value:
		return client.Condition{}, errors.New(`it needs exactly one of "version", "value" and "exists"`)
	case *c.Exists:
		return client.Exists(key), err
	}
	return client.Absent(key), err
}

func (o *jsonOp) op() (client.Op, error) {
	key, err := o.key()
	switch {
	case o.Op != "read" && o.Op != "put" && o.Op != "delete" && o.Op != "add":
		return client.Op{}, fmt.Errorf(`"op" is "read", "put", "delete" or "add", not %.40q`, o.Op)
	case o.Version != nil:
		return client.Op{}, errors.New(`"version" belongs in a condition, under "if"`)
	case o.hasValue() != (o.Op == "put") || (o.Delta != nil) != (o.Op == "add"):
		return client.Op{}, errors.New(`a put needs "value" and an add needs "delta", and no other operation takes them`)
	case o.Op == "put":
		value, bad := o.value()
		return client.OpPut(key, value), cmp.Or(err, bad)
	case o.Op == "add":
		return client.OpAdd(key, *o.Delta), err
	case o.Op == "delete":
		return client.OpDelete(key), err
	}
	return client.OpRead(key), err
}

// printOutcomes fails if an operation was refused, other than for an absent key.
func printOutcomes(s *session, ops []jsonOp, outcomes []client.Outcome) (failure error) {
	for i, o := range outcomes {
		key, _ := ops[i].key()
		line := struct {
			jsonEntry
			Error string `json:"error,omitempty"`
		}{jsonEntry: entryOf(client.Entry{Key: key, Value: o.Value, Version: o.Version})}
		if op := ops[i].Op; o.Err != nil || op == "put" || op == "delete" {
			line.Value, line.ValueBase64 = nil, nil
		}
		if r, ok := errors.AsType[*client.Refusal](o.Err); ok {
			line.Error = r.Kind.Error()
		}
		if failure == nil && o.Err != nil && !errors.Is(o.Err, client.ErrNotFound) {
			failure = fmt.Errorf("the txn has run, except for operation %d: %w", i, o.Err)
		}
		s.out.object(line)
	}
	err := s.out.flush()
	return cmp.Or(failure, err)
}
