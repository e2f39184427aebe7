package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/mrpd/mrpd/internal/cluster/backup"
	"github.com/mrpd/mrpd/node"
)

func newRestoreCommand() *cobra.Command {
	var (
		cfg         node.RestoreConfig
		check, json bool
	)
	cmd := &cobra.Command{
		Use:   "restore FILE (--check | --data DIR [--id N --zookeeper HOST:PORT[,...][/ROOT]])",
		Short: "Make a new cluster from a backup, or check one",
		Long: `Make a new cluster from a backup, under a new identity, having verified all of it.

With --data alone, it fills an empty folder for 'mrpd dev'. For a real cluster, run it once
for each node, with that node's --id and --data and a ZooKeeper root that is not in use;
then start the nodes. It is safe to interrupt and repeat. FILE may be - for standard input.`,
		Example: `  mrpd restore monday.mrpd --check
  mrpd restore monday.mrpd --data ./data && mrpd dev --data ./data
  mrpd restore monday.mrpd --id 1 --zookeeper zk1:2181/restored --data /var/lib/mrpd`,
		Args: takes(1, 1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			switch {
			case check:
			case cfg.Dir == "":
				return usageError("name the folder to fill with --data, or only check the archive with --check")
			case (cfg.ID == 0) != (cfg.ZooKeeper == ""):
				return usageError("a node of a real cluster needs both --id and --zookeeper, and a folder for 'mrpd dev' neither")
			}
			in := cmd.InOrStdin()
			if args[0] != "-" {
				file, err := os.Open(args[0])
				if err != nil {
					return err
				}
				defer file.Close()
				in = file
			}
			out := newOutput(cmd)
			if check {
				err = checkArchive(cmd, in, out, json)
			} else {
				err = restore(cmd, in, cfg, out, json)
			}
			if err != nil {
				return withoutAdvice(err)
			}
			return out.flush()
		},
	}
	flags := cmd.Flags()
	flags.BoolVar(&check, "check", false, "only verify the archive, and print what it holds")
	flags.StringVar(&cfg.Dir, "data", "", "the empty `folder` to fill")
	flags.Uint32Var(&cfg.ID, "id", 0, "the node to restore")
	zooKeeperFlags(cmd, &cfg.ZooKeeper, &cfg.ZooKeeperAccess)
	flags.StringVar(&cfg.File, "config", "", "cluster `file` with other nodes but the same partitioning (default: the archive's)")
	flags.StringToStringVar(&cfg.Disks, "disk", nil, "`NAME=DIR`, as for serve")
	flags.StringVar(&cfg.Engine, "engine", "", "`engine` for the rings' votes, as for serve")
	flags.BoolVar(&json, "json", false, "print JSON")
	return cmd
}

func checkArchive(cmd *cobra.Command, in io.Reader, out *output, json bool) error {
	var contents *backup.Contents
	if err := unlessEnded(cmd.Context(), func() (err error) {
		bar := newMeter(cmd, "checked")
		defer bar.end()
		contents, err = backup.Check(io.TeeReader(in, writerFunc(func(p []byte) (int, error) { bar.add(len(p)); return len(p), nil })))
		return err
	}); err != nil {
		return err
	}
	printContents(out, contents, json)
	return nil
}

func restore(cmd *cobra.Command, in io.Reader, cfg node.RestoreConfig, out *output, json bool) error {
	file, ok := in.(*os.File)
	if !ok || !isRegular(file) {
		var err error
		if file, err = spool(cmd.Context(), in); err != nil {
			return fmt.Errorf("cannot copy the archive to a temporary file: %w", err)
		}
		defer file.Close()
	}
	bar := newMeter(cmd, "read")
	cfg.Archive = countedReader{file, bar}
	made, err := node.Restore(cmd.Context(), cfg)
	switch bar.end(); {
	case errors.Is(err, context.Canceled):
		return errors.New("interrupted; run the same command again to finish")
	case err != nil:
		return usageIfInvalid(err)
	case json:
		out.object(map[string]any{"cluster_id": made.ClusterID, "pending": append([]uint32{}, made.Pending...)})
	case cfg.ID == 0:
		out.printf("restored as cluster %s; start it with: mrpd dev --data %s\n", made.ClusterID, printable(cfg.Dir))
	case len(made.Pending) > 0:
		out.printf("restored node %d of cluster %s; still to restore: %s\n", cfg.ID, made.ClusterID, joinIDs(made.Pending))
	default:
		out.printf("restored node %d of cluster %s; none is left, so start the nodes with 'mrpd serve'\n", cfg.ID, made.ClusterID)
	}
	return nil
}

func isRegular(f *os.File) bool {
	info, err := f.Stat()
	return err == nil && info.Mode().IsRegular()
}

// spool copies a pipe, which cannot be read twice, to a file that has no name.
func spool(ctx context.Context, in io.Reader) (*os.File, error) {
	file, err := os.CreateTemp("", "mrpd-restore-")
	if err != nil {
		return nil, err
	}
	if err = os.Remove(file.Name()); err == nil {
		err = unlessEnded(ctx, func() error { _, err := io.Copy(file, in); return err })
	}
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return file, nil
}

type countedReader struct {
	io.ReaderAt
	bar *meter
}

func (r countedReader) ReadAt(p []byte, offset int64) (int, error) {
	n, err := r.ReaderAt.ReadAt(p, offset)
	r.bar.add(n)
	return n, err
}
