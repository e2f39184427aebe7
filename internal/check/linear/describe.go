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
	text := opText(storecmd.Op{Kind: c.Kind, Key: c.Key, Value: c.Value, Range: new(c.Range()), Limit: c.Limit})
	if c.Kind == storecmd.Txn {
		text = txnText(c)
	} else if c.IfVersion != nil {
		text += fmt.Sprintf(" if v%d", *c.IfVersion)
	}
	switch {
	case r == nil:
		return text + unanswered
	case c.Kind == storecmd.Scan:
		return text + " → " + pageText(r.Entries, r.Next)
	case c.Kind != storecmd.Txn:
		return text + " → " + outcomeText(storecmd.Outcome{Status: r.Status, Version: r.Version, Value: r.Value, Count: r.Count})
	case r.Status == storecmd.OK:
		return text + " → " + listOf(r.Outcomes, outcomeText)
	case r.Status == storecmd.Conflict && len(c.Else) > 0:
		return fmt.Sprintf("%s → condition %d is false, %s", text, r.Failed, listOf(r.Outcomes, outcomeText))
	case r.Status == storecmd.Conflict:
		return fmt.Sprintf("%s → condition %d is false", text, r.Failed)
	default:
		return fmt.Sprintf("%s → %s at %d", text, r.Status, r.Failed)
	}
}

func txnText(c *storecmd.Command) string {
	text := "txn " + listOf(c.Ops, opText)
	if len(c.Conditions) > 0 {
		text += " if " + listOf(c.Conditions, conditionText)
	}
	if len(c.Else) > 0 {
		text += " else " + listOf(c.Else, opText)
	}
	if c.AllOrNothing {
		text += ", all or nothing"
	}
	return text
}

func rangeText(r *storecmd.Range) string {
	to := "to"
	if r.ToExcluded {
		to = "until"
	}
	return fmt.Sprintf("from %.60q %s %.60q prefix %.60q", r.From, to, r.To, r.Prefix)
}

func opText(op storecmd.Op) string {
	switch text := fmt.Sprintf("%s %.60q", storeKinds[op.Kind], op.Key); op.Kind {
	case storecmd.Read, storecmd.Delete:
		return text
	case storecmd.Add:
		return fmt.Sprintf("%s %+d", text, op.Delta)
	case storecmd.Scan:
		return fmt.Sprintf("scan %s limit %d", rangeText(op.Range), op.Limit)
	case storecmd.DeleteRange:
		return "delete " + rangeText(op.Range)
	default:
		return fmt.Sprintf("%s = %.40q", text, op.Value)
	}
}

func conditionText(c storecmd.Condition) string {
	subject, sign := fmt.Sprintf("%.60q", c.Key), relations[c.Relation].sign
	if c.Range != nil {
		subject = "each " + rangeText(c.Range)
	}
	switch c.Test {
	case storecmd.VersionIs:
		return fmt.Sprintf("%s %s v%d", subject, sign, c.Version)
	case storecmd.ValueIs:
		return fmt.Sprintf("%s %s %.40q", subject, sign, c.Value)
	case storecmd.NumberIs:
		return fmt.Sprintf("%s %s %d", subject, sign, c.Number)
	case storecmd.Exists:
		return subject + " exists"
	default:
		return subject + " is absent"
	}
}

func pageText(entries []storecmd.Entry, next string) string {
	return fmt.Sprintf("%s next %.60q", listOf(entries, func(e storecmd.Entry) string { return entryText(e.Key, string(e.Value), e.Version) }), next)
}

func outcomeText(o storecmd.Outcome) string {
	switch {
	case len(o.Entries) > 0:
		return pageText(o.Entries, o.Next)
	case o.Count > 0:
		return fmt.Sprintf("%d keys", o.Count)
	case len(o.Value) > 0:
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
