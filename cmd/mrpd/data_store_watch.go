package main

import (
	"context"
	"errors"
	"fmt"
	"math"

	"github.com/spf13/cobra"

	"github.com/mrpd/mrpd/client"
)

func newStoreWatchCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "watch [KEY]",
		Short: "Print the changes to a key, a prefix or the whole store",
		Long: `Prints every change once, in revision order, until it is interrupted: the
revision, put or delete, the key and the value, with tabs between. If a node
fails, it goes on at another. The exit status is 3 if the store's history no
longer has what comes next.`,
		Example: `  mrpd store watch colour
  mrpd store watch --prefix user/ --previous --json
  mrpd store watch --from 1 --count 10`,
		Args: takes(0, 1),
	}
	var w client.Watch
	cmd.Flags().StringVar(&w.Prefix, "prefix", "", "only keys that start with `TEXT`")
	cmd.Flags().BoolVar(&w.Previous, "previous", false, "also print the entry that each change replaced")
	from := revisionFlag(cmd, "from", "start with revision `R`, and not from now")
	count := cmd.Flags().Int("count", 0, "stop after `N` changes")
	withoutTwins(cmd, "prefix", "from", "count")
	return serviceCommand(cmd, func(ctx context.Context, s *session, args []string) error {
		left := math.MaxInt
		if cmd.Flags().Changed("count") {
			left = *count
		}
		switch {
		case left < 1:
			return usageError("--count must be at least 1")
		case len(args) > 0 && w.Prefix != "":
			return usageError("watch a KEY or a --prefix, not both")
		case len(args) > 0 && args[0] == "":
			return usageError("the key is empty; leave it out to watch the whole store")
		case len(args) > 0:
			w.Key = args[0]
		}
		w.Revision = *from
		return watchKeys(ctx, s, w, left)
	})
}

// watchKeys prints at most left changes.
func watchKeys(ctx context.Context, s *session, w client.Watch, left int) error {
	// A watch has no end, so --timeout bounds only the first contact with the store.
	if _, err := request(ctx, s, func(ctx context.Context) (int, error) { return s.Service("store").PartitionOf(ctx, w.Key) }); err != nil {
		return err
	}
	var printed uint64
	for event, err := range s.Store().Watch(ctx, w) {
		switch {
		case ctx.Err() != nil:
			return nil
		case err != nil && printed != 0 && !errors.Is(err, client.ErrCompacted):
			return fmt.Errorf("%w; to go on, watch with --from %d", err, printed+1)
		case err != nil:
			return err
		}
		changes := event.Changes[:min(len(event.Changes), left)]
		if err := showAll(ctx, s, changes, func(c client.Change) { printChange(s, c) }); err != nil {
			return err
		}
		if printed, left = event.Revision, left-len(changes); left == 0 {
			break
		}
	}
	return nil
}

func printChange(s *session, c client.Change) {
	kind, entry := "put", entryOf(c.Entry)
	if c.Deleted {
		kind, entry = "delete", jsonEntry{Key: entry.Key, KeyBase64: entry.KeyBase64, Revision: entry.Revision}
	}
	if s.json {
		var previous *jsonEntry
		if c.Previous != nil {
			previous = new(entryOf(*c.Previous))
		}
		s.out.object(struct {
			Type string `json:"type"`
			jsonEntry
			Previous *jsonEntry `json:"previous,omitempty"`
		}{kind, entry, previous})
		return
	}
	line := fmt.Appendf(nil, "%d\t%s\t%s", c.Revision, kind, c.Key)
	if !c.Deleted {
		line = fmt.Appendf(line, "\t%s", c.Value)
	}
	if c.Previous != nil {
		line = fmt.Appendf(line, "\twas\t%s", c.Previous.Value)
	}
	s.out.line(line)
}
