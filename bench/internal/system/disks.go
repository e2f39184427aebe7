package system

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/mrpd/mrpd/test/harness"
)

const (
	blkio     = "/sys/fs/cgroup/blkio"
	diskBytes = 4 << 30 // sparse
)

// Disks are file systems on loop devices, whose writes a cgroup of their own limits.
// They need root, mkfs.ext4 and the blkio controller of cgroup v1.
type Disks struct {
	Dirs   []string
	cgroup string
}

// Disks makes n disks that each take some bytes a second. The caller must call
// Close, once the processes that use them have ended.
func (l *Lab) Disks(ctx context.Context, n int, bandwidth float64) (_ *Disks, err error) {
	d := &Disks{cgroup: filepath.Join(blkio, filepath.Base(l.Dir))}
	if err := os.Mkdir(d.cgroup, 0o750); err != nil {
		return nil, err
	}
	for i := 0; i < n && err == nil; i++ {
		err = d.add(ctx, filepath.Join(l.Dir, fmt.Sprint("disk-", i+1)), bandwidth)
	}
	if err != nil {
		return nil, errors.Join(err, d.Close())
	}
	return d, nil
}

func (d *Disks) add(ctx context.Context, dir string, bandwidth float64) error {
	image := dir + ".img"
	if err := errors.Join(os.Mkdir(dir, 0o750), os.WriteFile(image, nil, 0o600), os.Truncate(image, diskBytes)); err != nil {
		return err
	}
	// A journal's thread would write outside the cgroup, and so escape the limit.
	if _, err := harness.Output(harness.Command(ctx, "mkfs.ext4", "-q", "-O", "^has_journal", "-T", "largefile", image)); err != nil {
		return err
	}
	// Not to be interrupted, or Close would not know whether to unmount.
	if _, err := harness.Output(harness.Command(context.WithoutCancel(ctx), "mount", "-o", "loop,noinit_itable", image, dir)); err != nil {
		return err
	}
	d.Dirs = append(d.Dirs, dir)
	info, err := os.Stat(dir)
	if err != nil {
		return err
	}
	device := uint64(info.Sys().(*syscall.Stat_t).Dev) //nolint:unconvert // its type depends on the platform
	return d.set("blkio.throttle.write_bps_device", fmt.Sprintf("%d:%d %.0f", unix.Major(device), unix.Minor(device), bandwidth))
}

func (d *Disks) set(file, value string) error {
	return os.WriteFile(filepath.Join(d.cgroup, file), []byte(value), 0o600)
}

// Place gives each node a new folder on each of the first disks, under these names.
func (d *Disks) Place(m *Mrpd, names ...string) error {
	for i, name := range names {
		dir, err := os.MkdirTemp(d.Dirs[i], "")
		if err != nil {
			return err
		}
		for _, e := range m.Endpoints {
			n := m.Node(e.ID)
			n.Flags = append(n.Flags, "--disk", name+"="+filepath.Join(dir, fmt.Sprint(e.ID)))
		}
	}
	return nil
}

// Limit puts processes under the disks' limits.
func (d *Disks) Limit(pids ...int) (err error) {
	for _, pid := range pids {
		err = errors.Join(err, d.set("cgroup.procs", fmt.Sprint(pid)))
	}
	return err
}

// Close unmounts the disks, which frees their loop devices, and removes the cgroup.
func (d *Disks) Close() (err error) {
	for _, dir := range d.Dirs {
		err = errors.Join(err, unix.Unmount(dir, 0), os.Remove(dir), os.Remove(dir+".img"))
	}
	return errors.Join(err, os.Remove(d.cgroup))
}
