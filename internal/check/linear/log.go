package linear

import (
	"fmt"
	"slices"
	"strings"

	"github.com/mrpd/mrpd/internal/command/logcmd"
)

// A Log is a history of dLog's commands, all but Usage.
type Log = History[logcmd.Command, logcmd.Result]

// NewLog returns an empty history.
func NewLog() *Log { return &Log{model: logModel{}} }

type logModel struct{}

func (logModel) readOnly(c *logcmd.Command) bool              { return c.ReadOnly() }
func (logModel) names(c *logcmd.Command, _ []string) []string { return c.Logs }

func (logModel) start(names []string, calls []*Call[logcmd.Command, logcmd.Result]) state[logcmd.Command, logcmd.Result] {
	s := make(shelf, len(names))
	for i, name := range names {
		s[i] = log{name: name, known: &known{taken: map[uint64]bool{}, read: map[uint64]string{}}}
	}
	for _, c := range calls {
		if c.result == nil {
			continue
		}
		for i, a := range c.result.Appended[:min(len(c.result.Appended), len(c.command.Logs))] {
			s.log(c.command.Logs[i]).known.taken[a.Position] = true
		}
		for i, value := range c.result.Values {
			s.log(c.command.Logs[0]).known.read[c.result.Position+uint64(i)] = string(value)
		}
	}
	return s
}

// known is what the whole history says of a log's positions. It rules out most places
// for an append of unknown outcome, each of which would else be searched to the end.
type known struct {
	taken map[uint64]bool // by an append that was answered
	read  map[uint64]string
}

func (k *known) allows(position uint64, value []byte) bool {
	read, ok := k.read[position]
	return !k.taken[position] && (!ok || read == string(value))
}

// A shelf has each log that the history names, in order.
type shelf []log

type log struct {
	name       string
	first, end uint64
	last       *entry // states share their earlier entries
	known      *known
}

type entry struct {
	value  string
	before *entry
}

func (s shelf) log(name string) *log {
	i, _ := slices.BinarySearchFunc(s, name, func(l log, name string) int { return strings.Compare(l.name, name) })
	return &s[i]
}

// equal need not compare values. Porcupine asks only about states after the same calls,
// and those can differ only in entries that nobody reads.
func (s shelf) equal(o state[logcmd.Command, logcmd.Result]) bool {
	return slices.EqualFunc(s, o.(shelf), func(a, b log) bool { return a.first == b.first && a.end == b.end })
}

func (s shelf) step(c *logcmd.Command, r *logcmd.Result) (state[logcmd.Command, logcmd.Result], bool) {
	if r != nil && r.Status == logcmd.Full {
		return s, c.Kind == logcmd.Append // the model knows no bound on logs
	}
	if s = slices.Clone(s); c.Kind == logcmd.Append {
		return s, s.append(c, r)
	}
	l, status, from := s.log(c.Logs[0]), logcmd.OK, c.Position
	if c.Kind == logcmd.Range && c.Oldest {
		from = l.first
	}
	switch {
	case c.Kind == logcmd.Info:
	case from > l.end || from == l.end && c.Kind == logcmd.Read:
		status = logcmd.PastEnd
	case c.Kind == logcmd.Trim:
		l.first = max(l.first, from)
	case from < l.first:
		status = logcmd.Trimmed
	case !l.gives(c, from, r):
		return s, false
	}
	return s, r == nil || r.Status == status && r.First == l.first && r.End == l.end
}

func (s shelf) append(c *logcmd.Command, r *logcmd.Result) bool {
	if r != nil && (r.Status != logcmd.OK || len(r.Appended) != len(c.Logs)) {
		return false
	}
	for i, name := range c.Logs {
		l := s.log(name)
		if r != nil && r.Appended[i].Position != l.end || r == nil && !l.known.allows(l.end, c.Value) {
			return false
		}
		l.end, l.last = l.end+1, &entry{string(c.Value), l.last}
	}
	return true
}

// gives lets a page end early, as long as it has an entry if the log does.
func (l *log) gives(c *logcmd.Command, from uint64, r *logcmd.Result) bool {
	n, most := uint64(len(r.Values)), l.end-from
	if c.Kind == logcmd.Read {
		most = 1
	} else if c.Limit > 0 {
		most = min(most, uint64(c.Limit))
	}
	if r.Position != from || n > most || n == 0 && most > 0 {
		return false
	}
	for e, next := l.last, l.end; next > from; e, next = e.before, next-1 {
		if i := next - 1 - from; i < n && string(r.Values[i]) != e.value {
			return false
		}
	}
	return true
}

func (s shelf) String() string {
	var logs []string
	for _, l := range s {
		text := fmt.Sprintf("%.60q first %d end %d", l.name, l.first, l.end)
		if l.last != nil {
			text += fmt.Sprintf(" last %.40q", l.last.value)
		}
		logs = append(logs, text)
	}
	return list(logs)
}
