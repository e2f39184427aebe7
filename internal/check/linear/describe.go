package linear

import (
	"fmt"
	"strings"

	"github.com/mrpd/mrpd/internal/command/logcmd"
	"github.com/mrpd/mrpd/internal/command/storecmd"
)

const (
	unanswered = " → no answer"
	maxListed  = 24
)

var (
	storeKinds = map[storecmd.Kind]string{
		storecmd.Read: "read", storecmd.Insert: "insert", storecmd.Update: "update", storecmd.Put: "put",
		storecmd.Delete: "delete", storecmd.Usage: "usage", storecmd.Add: "add",
	}
	logKinds = map[logcmd.Kind]string{
		logcmd.Append: "append", logcmd.Read: "read", logcmd.Range: "range", logcmd.Trim: "trim", logcmd.Info: "info", logcmd.Usage: "usage",
	}
)

func list(items []string) string {
	if more := len(items) - maxListed; more > 0 {
		items = append(items[:maxListed], fmt.Sprintf("and %d more", more))
	}
	return "[" + strings.Join(items, ", ") + "]"
}

func listOf[T any](items []T, text func(T) string) string {
	texts := make([]string, len(items))
	for i, item := range items {
		texts[i] = text(item)
	}
	return list(texts)
}

func (storeModel) describe(c *storecmd.Command, r *storecmd.Result) string {
	text := opText(storecmd.Op{Kind: c.Kind, Key: c.Key, Value: c.Value})
	switch {
	case c.Kind == storecmd.Scan:
		text = fmt.Sprintf("scan from %.60q to %.60q prefix %.60q limit %d", c.From, c.To, c.Prefix, c.Limit)
	case c.Kind == storecmd.Txn && len(c.Conditions) > 0:
		text = "txn " + listOf(c.Ops, opText) + " if " + listOf(c.Conditions, conditionText)
	case c.Kind == storecmd.Txn:
		text = "txn " + listOf(c.Ops, opText)
	case c.IfVersion != nil:
		text += fmt.Sprintf(" if v%d", *c.IfVersion)
	}
	switch {
	case r == nil:
		return text + unanswered
	case c.Kind == storecmd.Scan:
		entries := listOf(r.Entries, func(e storecmd.Entry) string { return entryText(e.Key, string(e.Value), e.Version) })
		return fmt.Sprintf("%s → %s next %.60q", text, entries, r.Next)
	case c.Kind == storecmd.Txn && r.Status == storecmd.Conflict:
		return fmt.Sprintf("%s → condition %d is false", text, r.Failed)
	case c.Kind == storecmd.Txn && r.Status == storecmd.OK:
		return text + " → " + listOf(r.Outcomes, outcomeText)
	default:
		return text + " → " + outcomeText(storecmd.Outcome{Status: r.Status, Version: r.Version, Value: r.Value})
	}
}

func opText(op storecmd.Op) string {
	switch text := fmt.Sprintf("%s %.60q", storeKinds[op.Kind], op.Key); op.Kind {
	case storecmd.Read, storecmd.Delete:
		return text
	case storecmd.Add:
		return fmt.Sprintf("%s %+d", text, op.Delta)
	default:
		return fmt.Sprintf("%s = %.40q", text, op.Value)
	}
}

func conditionText(c storecmd.Condition) string {
	switch c.Test {
	case storecmd.VersionIs:
		return fmt.Sprintf("%.60q is v%d", c.Key, c.Version)
	case storecmd.ValueIs:
		return fmt.Sprintf("%.60q is %.40q", c.Key, c.Value)
	case storecmd.Exists:
		return fmt.Sprintf("%.60q exists", c.Key)
	default:
		return fmt.Sprintf("%.60q is absent", c.Key)
	}
}

func outcomeText(o storecmd.Outcome) string {
	if len(o.Value) > 0 {
		return fmt.Sprintf("%s %.40q v%d", o.Status, o.Value, o.Version)
	}
	return fmt.Sprintf("%s v%d", o.Status, o.Version)
}

func (logModel) describe(c *logcmd.Command, r *logcmd.Result) string {
	text := logKinds[c.Kind] + " " + listOf(c.Logs, func(name string) string { return fmt.Sprintf("%.60q", name) })
	switch {
	case c.Kind == logcmd.Append:
		text += fmt.Sprintf(" %.40q", c.Value)
	case c.Kind == logcmd.Range && c.Oldest:
		text += " at the oldest"
	case c.Kind != logcmd.Info:
		text += fmt.Sprintf(" at %d", c.Position)
	}
	switch {
	case r == nil:
		return text + unanswered
	case c.Kind == logcmd.Append:
		return fmt.Sprintf("%s → %s %s", text, r.Status, listOf(r.Appended, func(a logcmd.Appended) string { return fmt.Sprint(a.Position) }))
	default:
		values := listOf(r.Values, func(v []byte) string { return fmt.Sprintf("%.40q", v) })
		return fmt.Sprintf("%s → %s %s first %d end %d", text, r.Status, values, r.First, r.End)
	}
}
