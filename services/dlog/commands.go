package dlog

import (
	"cmp"
	"math"

	"github.com/mrpd/mrpd/internal/command/logcmd"
)

func (m *machine) run(c *logcmd.Command) (logcmd.Result, error) {
	var owned []logcmd.Appended
	for i, name := range c.Logs {
		if m.partition.Of(name) == m.partition.Index {
			owned = append(owned, logcmd.Appended{Index: i})
		}
	}
	switch {
	case c.Kind == logcmd.List:
		return m.list(c), nil
	case len(owned) == 0:
		return refused, nil
	case c.Kind == logcmd.Append:
		return m.append(c, owned)
	case c.Kind == logcmd.Usage:
		result := logcmd.Result{Kind: c.Kind, Logs: uint64(len(m.ids))}
		if m.tooManyLogs(c, owned) {
			result.Status = logcmd.Full
		}
		return result, nil
	}

	l := m.find(c.Logs[0])
	result := logcmd.Result{Kind: c.Kind, First: l.first, End: l.end}
	var err error
	switch c.Kind {
	case logcmd.Read, logcmd.Range:
		err = m.read(c, l, &result)
	case logcmd.Trim:
		err = m.trim(c.Position, l, &result)
	}
	return result, err
}

func (m *machine) list(c *logcmd.Command) logcmd.Result {
	partition, skip := c.Page()
	if partition != m.partition.Index {
		return refused
	}
	result := logcmd.Result{Kind: c.Kind}
	m.logs.Ascend(skip, func(_ uint32, l log) bool {
		result.Listed = append(result.Listed, logcmd.Listed{Name: l.name, First: l.first, End: l.end})
		return len(result.Listed) < logcmd.ListedLogs
	})
	return result
}

// find returns the named log, or an empty one with the next free id.
func (m *machine) find(name string) log {
	id, ok := m.ids[name]
	if !ok {
		return log{id: uint32(len(m.ids)), name: name}
	}
	l, _ := m.logs.Get(id)
	return l
}

func (m *machine) tooManyLogs(c *logcmd.Command, owned []logcmd.Appended) bool {
	room := max(0, m.storage.sizes.logs-len(m.ids))
	if room >= len(owned) {
		return false
	}
	for _, a := range owned {
		if _, ok := m.ids[c.Logs[a.Index]]; !ok {
			room--
		}
	}
	return room < 0
}

// append fills in the positions of owned. Only an append that lies wholly here
// may be refused: no other partition would learn of the refusal.
func (m *machine) append(c *logcmd.Command, owned []logcmd.Appended) (logcmd.Result, error) {
	if len(owned) == len(c.Logs) && m.tooManyLogs(c, owned) {
		return logcmd.Result{Kind: c.Kind, Status: logcmd.Full}, nil
	}
	anySealed := false
	for i := range owned {
		l := m.find(c.Logs[owned[i].Index])
		if l.end == 0 {
			m.ids[l.name] = l.id
		}
		owned[i].Position = l.end
		sealed, err := m.storage.append(&l, c.Value)
		if err != nil {
			return logcmd.Result{}, err
		}
		m.logs.Set(l.id, l)
		anySealed = anySealed || sealed
	}
	var err error
	if anySealed {
		_, err = m.storage.reclaim(m.kept)
	}
	return logcmd.Result{Kind: c.Kind, Appended: owned}, err
}

// kept reports whether an entry is untrimmed.
func (m *machine) kept(e entry) bool {
	l, _ := m.logs.Get(e.log)
	return e.position >= l.first
}

func (m *machine) read(c *logcmd.Command, l log, result *logcmd.Result) error {
	result.Position = c.Position
	limit := uint64(1)
	if c.Kind == logcmd.Range {
		limit = uint64(cmp.Or(c.Limit, math.MaxUint32))
		if c.Oldest {
			result.Position = l.first
		}
	}
	switch {
	case result.Position < l.first:
		result.Status = logcmd.Trimmed
		return nil
	case result.Position > l.end || result.Position == l.end && c.Kind == logcmd.Read:
		result.Status = logcmd.PastEnd
		return nil
	}

	end := result.Position + min(limit, l.end-result.Position)
	room := int(cmp.Or(c.MaxBytes, logcmd.DefaultPageBytes))
	cur := cursor{storage: m.storage, log: &l}
	for result.Next() < end {
		seg, spans, err := cur.spans(result.Next(), end)
		if err != nil {
			return err
		}
		for _, sp := range spans {
			if len(result.Values) > 0 && int(sp.size)-maxHeadSize > room {
				return nil // it cannot fit, so spare the read
			}
			value, err := m.storage.value(seg, entry{l.id, result.Next()}, sp)
			if err != nil {
				return err
			}
			if room -= len(value) + logcmd.EntryOverhead; room < 0 && len(result.Values) > 0 {
				return nil
			}
			result.Values = append(result.Values, value)
		}
	}
	return nil
}

func (m *machine) trim(position uint64, l log, result *logcmd.Result) error {
	if position > l.end {
		result.Status = logcmd.PastEnd
		return nil
	}
	if position > l.first {
		if err := l.trim(m.storage, position); err != nil {
			return err
		}
		m.logs.Set(l.id, l)
		result.First = position
	}
	var err error
	result.More, err = m.storage.reclaim(m.kept)
	return err
}
