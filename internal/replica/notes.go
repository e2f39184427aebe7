package replica

import (
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/replica/executor"
)

// Before it answers, a replica notes in its folder the votes that it has used since its
// checkpoint. It can then replay them while the partitions that cast them are down.
//
//	format (1) | own history | shared history | n | n × sheet
const noteFormat = 1

// A Note is for recovery.Folder.AddNote. The zero Note is none.
type Note struct {
	Bytes []byte
	Alone bool // it takes the place of all earlier ones
}

// notes is what a feed knows of those in the folder.
type notes struct {
	any bool
	// current says that they may be added to. Otherwise a checkpoint has made some needless,
	// or a crash may have left the last one torn.
	current bool
}

// readNotes gives the executor the votes that the folder has. They hold only within the same histories.
func (c *Core) readNotes() (found bool) {
	for _, note := range c.cfg.Notes() {
		r := wire.NewReader(note)
		format, histories, sheets := r.Uint8(), readHistories(r), wire.List(r, executor.ReadSheet)
		found = true
		if format != noteFormat || r.Close() != nil || histories != c.recovery.Histories() {
			continue
		}
		for _, s := range sheets {
			c.executor.HearVotes(s, executor.FromFolder)
		}
	}
	return found
}

// noteVotes follows each pass. Inside a batch it waits until there is an answer to give, since
// commands that share keys take a pass each.
func (c *Core) noteVotes() {
	if c.executor.InBatch() && len(c.answers.outcomes) == 0 {
		return
	}
	n, sheets := &c.feed.notes, c.executor.TakeUsed()
	n.any = n.any || len(sheets) > 0
	alone := n.any && !n.current
	if alone {
		sheets = c.executor.UsedAfter(c.layout.Through(c.recovery.Durable().Position, c.layout.shared))
	} else if len(sheets) == 0 {
		return
	}
	h := c.recovery.Histories()
	c.out.Note = Note{appendSheets(wire.AppendUints([]byte{noteFormat}, h.Own, h.Shared), sheets), alone}
	n.any, n.current = len(sheets) > 0, true
}
