package main

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/mrpd/mrpd/client"
)

// A jsonTxn is the input of `store txn`. A field that is out of place is refused, since to
// pass over a condition or a bound would change what the txn does.
type jsonTxn struct {
	If           []jsonCondition `json:"if"`
	Ops          []jsonOp        `json:"ops"`
	Else         []jsonOp        `json:"else"`
	AllOrNothing bool            `json:"all_or_nothing"`
}

func (j *jsonTxn) txn() (client.Txn, error) {
	conditions, badIf := convertAll("condition", j.If, (*jsonCondition).condition)
	ops, badOps := convertAll("operation", j.Ops, (*jsonOp).op)
	otherwise, badElse := convertAll(`"else" operation`, j.Else, (*jsonOp).op)
	return client.Txn{If: conditions, Ops: ops, Else: otherwise, AllOrNothing: j.AllOrNothing}, cmp.Or(badIf, badOps, badElse)
}

// convertAll converts a list, and names the first item that is wrong.
func convertAll[From, To any](item string, from []From, convert func(*From) (To, error)) ([]To, error) {
	to := make([]To, len(from))
	for i := range from {
		var err error
		if to[i], err = convert(&from[i]); err != nil {
			return nil, fmt.Errorf("%s %d: %w", item, i, err)
		}
	}
	return to, nil
}

type jsonCondition struct {
	jsonEntry
	Exists  *bool        `json:"exists"`
	AtLeast *jsonInteger `json:"at_least"`
	AtMost  *jsonInteger `json:"at_most"`
}

func (c *jsonCondition) condition() (client.Condition, error) {
	key, err := c.key()
	var given []client.Condition
	if c.hasValue() {
		value, bad := c.value()
		given, err = append(given, client.ValueIs(key, value)), cmp.Or(err, bad)
	}
	if c.Version != nil {
		given = append(given, client.VersionIs(key, uint64(*c.Version)))
	}
	if c.Exists != nil && *c.Exists {
		given = append(given, client.Exists(key))
	}
	if c.Exists != nil && !*c.Exists {
		given = append(given, client.Absent(key))
	}
	if c.AtLeast != nil {
		given = append(given, client.AtLeast(key, int64(*c.AtLeast)))
	}
	if c.AtMost != nil {
		given = append(given, client.AtMost(key, int64(*c.AtMost)))
	}
	if c.Revision != nil {
		given = append(given, client.RevisionIs(key, uint64(*c.Revision)))
	}
	if c.CreateRevision != nil {
		given = append(given, client.CreateRevisionIs(key, uint64(*c.CreateRevision)))
	}
	if len(given) != 1 || c.Lease != nil {
		return client.Condition{}, errors.New(`it needs exactly one of "version", "value", "exists", "at_least", "at_most", "revision" and "create_revision"`)
	}
	return given[0], err
}

type jsonOp struct {
	jsonEntry
	jsonRange
	Op       string       `json:"op"`
	Delta    *jsonInteger `json:"delta"`
	Limit    *jsonInteger `json:"limit"`
	KeysOnly bool         `json:"keys_only"`
}

func (o *jsonOp) op() (client.Op, error) {
	if err := o.checkFields(); err != nil {
		return client.Op{}, err
	}
	if o.Op == "scan" || o.hasRange() {
		return o.rangeOp()
	}
	key, err := o.key()
	switch o.Op {
	case "put":
		value, bad := o.value()
		put := client.OpPut(key, value)
		if o.Lease != nil {
			put = put.WithLease(uint64(*o.Lease))
		}
		return put, cmp.Or(err, bad)
	case "add":
		return client.OpAdd(key, int64(*o.Delta)), err
	case "delete":
		return client.OpDelete(key), err
	}
	return client.OpRead(key), err
}

func (o *jsonOp) checkFields() error {
	hasKey := o.Key != nil || o.KeyBase64 != nil
	switch {
	case !slices.Contains([]string{"read", "put", "delete", "add", "scan"}, o.Op):
		return fmt.Errorf(`"op" is "read", "put", "delete", "add" or "scan", not %.40q`, o.Op)
	case o.Version != nil:
		return errors.New(`"version" belongs in a condition, under "if"`)
	case o.Revision != nil || o.CreateRevision != nil:
		return errors.New(`a revision belongs in a condition, under "if"`)
	case o.hasValue() != (o.Op == "put") || (o.Delta != nil) != (o.Op == "add"):
		return errors.New(`a put needs "value" and an add needs "delta", and no other operation takes them`)
	case o.Lease != nil && o.Op != "put":
		return errors.New(`only a put takes "lease"`)
	case (o.Limit != nil || o.KeysOnly) && o.Op != "scan":
		return errors.New(`only a scan takes "limit" and "keys_only"`)
	case o.hasRange() && o.Op != "scan" && o.Op != "delete":
		return errors.New(`only a "scan" and a "delete" take "prefix", "from" and "to"`)
	case hasKey && (o.hasRange() || o.Op == "scan"):
		return errors.New(`a range is given by "prefix", "from" and "to", with no "key"`)
	case o.Limit != nil && *o.Limit < 1:
		return errors.New(`"limit" must be at least 1`)
	}
	return nil
}

func (o *jsonOp) rangeOp() (client.Op, error) {
	r, err := o.span()
	if o.Op == "delete" {
		return client.OpDeleteRange(r), cmp.Or(err, refuseEverything(r))
	}
	r.KeysOnly = o.KeysOnly
	if o.Limit != nil {
		r.Limit = int(*o.Limit)
	}
	return client.OpScan(r), err
}

type jsonRange struct {
	Prefix       *string `json:"prefix"`
	PrefixBase64 []byte  `json:"prefix_base64"`
	From         *string `json:"from"`
	FromBase64   []byte  `json:"from_base64"`
	To           *string `json:"to"`
	ToBase64     []byte  `json:"to_base64"`
}

func (j *jsonRange) hasRange() bool {
	return j.Prefix != nil || j.From != nil || j.To != nil || j.PrefixBase64 != nil || j.FromBase64 != nil || j.ToBase64 != nil
}

func (j *jsonRange) span() (_ client.Range, err error) {
	optional := func(name string, text *string, base64 []byte) string {
		if text == nil && base64 == nil {
			return ""
		}
		bound, bad := eitherField(name, text, base64)
		err = cmp.Or(err, bad)
		return string(bound)
	}
	r := client.Range{Prefix: optional("prefix", j.Prefix, j.PrefixBase64), From: optional("from", j.From, j.FromBase64), To: optional("to", j.To, j.ToBase64)}
	return r, err
}
