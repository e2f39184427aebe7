package main

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/spf13/cobra"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/storecmd"
)

func newStoreExportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "export",
		Short: "Print every key as JSON Lines, for import",
		Long: `Prints every key as 'scan --json' does. The whole export is one snapshot. If it
outlasts the store's history, it stops and the exit status is 3.`,
		Example: `  mrpd store export > store.jsonl
  mrpd store export --prefix user/ | gzip > users.jsonl.gz`,
		Args: takes(0, 0),
	}
	span := rangeFlags(cmd)
	return serviceCommand(cmd, func(ctx context.Context, s *session, _ []string) error {
		p := newProgress(cmd, "Exported", !s.out.terminal)
		defer p.end()
		return scan(ctx, s, span(), func(e client.Entry) {
			s.out.object(entryOf(e))
			p.add(1, len(e.Key)+len(e.Value))
		})
	})
}

func newStoreImportCommand() *cobra.Command {
	return serviceCommand(&cobra.Command{
		Use:   "import FILE",
		Short: "Put the keys of a JSON Lines file",
		Long: `Puts each {"key":"…","value":"…"} of FILE, or of standard input if FILE is "-".
Blank lines are passed over, and a key's last line wins. Versions, revisions and
leases are ignored. At a bad line it stops, and says which lines were written.`,
		Example: `  mrpd store import store.jsonl
  gunzip < users.jsonl.gz | mrpd store import -`,
		Args: takes(1, 1),
	}, func(ctx context.Context, s *session, args []string) error {
		in, err := openInput(s, args[0])
		if err != nil {
			return err
		}
		defer in.Close()
		limit, err := request(ctx, s, s.MessageLimit)
		if err != nil {
			return err
		}
		im := importer{session: s, limit: limit, progress: newProgress(s.cmd, "Imported", true)}
		err = eachChunk(ctx, in, chunking{line: jsonLimit(limit), lines: 2048, bytes: 4 << 20}, im.chunk)
		switch im.progress.end(); {
		case err != nil:
			return fmt.Errorf("%w\n%s", err, describeLines("written", im.written, im.doubtful))
		case s.json:
			s.out.printf(`{"imported":%d}`+"\n", im.progress.keys.Load())
		default:
			s.out.printf("keys imported: %d\n", im.progress.keys.Load())
		}
		return nil
	})
}

// An importer writes lines, many at a time.
type importer struct {
	*session
	limit    int
	progress *progress
	// The last line through which all are written, and the last that may be.
	written, doubtful int
}

type importLine struct {
	number int
	key    string
	value  []byte
	err    error
}

func (im *importer) chunk(ctx context.Context, first int, lines [][]byte) error {
	var puts []importLine
	keys := map[string]bool{}
	for i, text := range lines {
		text = bytes.TrimPrefix(text, []byte("\ufeff")) // where files were joined
		if len(bytes.TrimSpace(text)) == 0 {
			continue
		}
		line := importLine{number: first + i}
		err := line.parse(text, im.limit)
		if err != nil || keys[line.key] { // puts that run together have no order
			if err := im.write(ctx, puts, line.number-1); err != nil {
				return err
			}
			puts = puts[:0]
			clear(keys)
		}
		if err != nil {
			return fmt.Errorf("line %d: %w", line.number, err)
		}
		puts, keys[line.key] = append(puts, line), true
	}
	return im.write(ctx, puts, first+len(lines)-1)
}

func (l *importLine) parse(text []byte, limit int) (err error) {
	var j struct {
		jsonEntry
		Position string `json:"causal_position"` // `store read --json` prints it
	}
	if err := decodeObject(text, &j); err != nil {
		return err
	}
	if l.key, err = j.key(); err != nil {
		return err
	}
	l.value, err = j.value()
	put := storecmd.Command{Kind: storecmd.Put, Key: l.key, Value: l.value}
	return cmp.Or(err, put.Validate(topology.Limits{Message: limit}))
}

// write runs the puts of the lines up to last.
func (im *importer) write(ctx context.Context, puts []importLine, last int) (failure error) {
	ctx, cancel := context.WithTimeout(ctx, im.timeout)
	defer cancel()
	var writing sync.WaitGroup
	for i := range puts {
		writing.Go(func() { _, puts[i].err = im.Store().Put(ctx, puts[i].key, puts[i].value) })
	}
	writing.Wait()
	im.written = last
	for _, p := range puts {
		if p.err == nil {
			im.progress.add(1, len(p.key)+len(p.value))
		} else if failure == nil {
			failure, im.written = fmt.Errorf("line %d: %w", p.number, p.err), p.number-1
		}
		if p.err == nil || errors.Is(p.err, client.ErrOutcomeUnknown) {
			im.doubtful = p.number
		}
	}
	return failure
}
