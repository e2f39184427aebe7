package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/base/fsutil"
	"github.com/mrpd/mrpd/internal/cluster/backup"
)

// backupAttempts is how often a backup to a file begins, if nodes fail under it.
const backupAttempts = 3

func newBackupCommand() *cobra.Command {
	return clientCommand(&cobra.Command{
		Use:   "backup FILE",
		Short: "Write an archive of a live cluster",
		Long: `Write an archive of a live cluster: its topology, services and plain groups, cut at one
position of the order, after all that was acknowledged before the command began. FILE is
replaced only by a whole, verified archive. With - it goes to standard output.`,
		Example: `  mrpd backup monday.mrpd
  mrpd backup - --addr node1:7201,node2:7201 | gzip > monday.mrpd.gz`,
		Args: takes(1, 1),
	}, func(ctx context.Context, s *session, args []string) error {
		if args[0] != "-" {
			contents, err := backupToFile(ctx, s, args[0])
			if err == nil {
				printContents(s.out, contents, s.json)
			}
			return err
		}
		if s.out.terminal {
			return usageError("an archive is not for a terminal; name a file, or redirect standard output")
		}
		_, err := copyBackup(ctx, s, interruptible{ctx, s.cmd.OutOrStdout()})
		return err
	})
}

func backupToFile(ctx context.Context, s *session, path string) (contents *backup.Contents, err error) {
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return nil, usageError("%q is not a regular file; name one, or - for standard output", path)
	} else if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	for attempt := 1; ; attempt++ {
		// The name is random, so that two backups to one path cannot mix.
		file, err := os.CreateTemp(filepath.Dir(path), filepath.Base(path)+".*.partial")
		if err != nil {
			return nil, err
		}
		if contents, err = copyBackup(ctx, s, file); err == nil {
			err = file.Sync()
		}
		if err = errors.Join(err, file.Close()); err == nil {
			err = os.Rename(file.Name(), path)
		}
		if err == nil {
			return contents, fsutil.SyncDir(filepath.Dir(path))
		}
		if _, midway := errors.AsType[midwayError](err); os.Remove(file.Name()) != nil || !midway || attempt == backupAttempts {
			return nil, err
		}
		fmt.Fprintf(s.cmd.ErrOrStderr(), "%s\nStarting again.\n", printable(err.Error()))
	}
}

// A midwayError ends a backup that had begun, and that another may get past.
type midwayError struct{ error }

func (e midwayError) Unwrap() error { return e.error }

// copyBackup makes one backup, and verifies it as it passes.
func copyBackup(ctx context.Context, s *session, w io.Writer) (*backup.Contents, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	// A node has its own limit for each step, of which several come before the first byte.
	limit := s.timeout + time.Minute
	stall := time.AfterFunc(limit, func() { cancel(fmt.Errorf("the backup has not moved for %v", limit)) })
	defer stall.Stop()
	archive, err := s.Backup(ctx)
	if err != nil {
		return nil, err
	}
	defer archive.Close()
	bar := newMeter(s.cmd, "written")
	defer bar.end()
	contents, err := backup.Check(io.TeeReader(archive, writerFunc(func(p []byte) (int, error) {
		defer stall.Reset(limit)
		bar.add(len(p))
		return w.Write(p)
	})))
	switch {
	case err == nil:
	case ctx.Err() != nil:
		err = fmt.Errorf("no backup was made: %w", context.Cause(ctx))
	case errors.Is(err, client.ErrUnavailable):
		err = midwayError{err}
	}
	return contents, err
}

// printContents says what an archive holds.
func printContents(out *output, c *backup.Contents, json bool) {
	taken := c.Taken.UTC().Format(time.RFC3339)
	if json {
		out.object(map[string]any{
			"cluster_id": c.ClusterID, "version": c.Version, "taken": taken, "slot": c.Cut, "bytes": c.Bytes, "digest": c.Digest,
			"nodes": c.Cluster.Nodes(), "groups": append([]backup.Group{}, c.Groups...), "partitions": append([]backup.Partition{}, c.Partitions...),
			"cluster_file": string(c.Cluster.Declared().Marshal()),
		})
		return
	}
	out.printf("archive of cluster %s with nodes %s, taken %s at slot %d: %s, verified\n",
		printable(c.ClusterID), joinIDs(c.Cluster.Nodes()), taken, c.Cut, formatBytes(c.Bytes))
	var rows [][]any
	for _, g := range c.Groups {
		holds := fmt.Sprintf("messages %d to %d", g.OldestSeq, g.Seq)
		if g.OldestSeq > g.Seq {
			holds = "no messages"
		}
		if len(g.Subscribers) > 0 {
			holds += "; subscribers " + strings.Join(g.Subscribers, ", ")
		}
		rows = append(rows, []any{fmt.Sprint("group ", g.ID), holds})
	}
	for _, p := range c.Partitions {
		rows = append(rows, []any{fmt.Sprintf("%s partition %d", p.Service, p.Index), formatBytes(p.Bytes)})
	}
	out.table(rows)
}
