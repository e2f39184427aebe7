package test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/mrpd/mrpd/internal/base/fsutil"
	"github.com/mrpd/mrpd/test/harness"
)

// A volume is an ext4 file system of a test's own, on a loop device. Make it before
// the cluster that uses it, so that it is unmounted after the nodes have gone.
type volume struct {
	t          *testing.T
	image, dir string
}

func newVolume(t *testing.T) *volume {
	t.Helper()
	parent := t.TempDir()
	v := &volume{t, filepath.Join(parent, "image"), filepath.Join(parent, "mount")}
	must(t, errors.Join(os.Mkdir(v.dir, 0o700), os.WriteFile(v.image, nil, 0o600), os.Truncate(v.image, 1<<30)))
	must(t, asRoot("/sbin/mkfs.ext4", "-q", "-m", "0", "-E", fmt.Sprintf("root_owner=%d:%d", os.Getuid(), os.Getgid()), v.image))
	must(t, v.mount())
	t.Cleanup(func() { must(t, asRoot("umount", v.dir)) })
	return v
}

// asRoot runs a command to its end, even for a test that is being cleaned up.
func asRoot(args ...string) error {
	if os.Geteuid() != 0 {
		args = append([]string{"sudo", "--non-interactive"}, args...)
	}
	_, err := harness.Output(harness.Command(context.Background(), args[0], args[1:]...))
	return err
}

func (v *volume) mount() error { return asRoot("mount", "-o", "loop", v.image, v.dir) }

// strike runs a command on the mount point, unless that would hit the machine's own disk.
func (v *volume) strike(args ...string) {
	v.t.Helper()
	var inner, outer unix.Stat_t
	must(v.t, errors.Join(unix.Stat(v.dir, &inner), unix.Stat(filepath.Dir(v.dir), &outer)))
	if inner.Dev == outer.Dev {
		v.t.Fatalf("%s is not mounted", v.dir)
	}
	must(v.t, asRoot(append(args, v.dir)...))
}

// hold puts the folders of some nodes on the volume.
func (v *volume) hold(s *scenario, ids ...uint32) {
	for _, id := range ids {
		s.Node(id).Dir = filepath.Join(v.dir, fmt.Sprint("node-", id))
	}
}

// losePower drops all that was not synced, and checks that it did. No process may be
// using the volume.
func (v *volume) losePower() {
	v.t.Helper()
	// FS_IOC_SHUTDOWN with NOLOGFLUSH, by a program that sudo can run.
	const shutdown = `import fcntl, os, struct, sys; fcntl.ioctl(os.open(sys.argv[1], os.O_RDONLY), 0x8004587d, struct.pack("I", 2))`
	canary := filepath.Join(v.dir, "canary")
	must(v.t, os.WriteFile(canary, []byte("unsynced"), 0o600))
	v.strike("python3", "-c", shutdown)
	must(v.t, asRoot("umount", v.dir))
	// A mount namespace made meanwhile, as for a container, keeps the dead file system
	// alive, and the same image would get that one back.
	must(v.t, asRoot("cp", "--sparse=always", v.image, v.image+"+"))
	v.image += "+"
	must(v.t, v.mount())
	if got, _ := os.ReadFile(canary); string(got) == "unsynced" {
		v.t.Fatal("the power loss kept a write that was never synced")
	}
}

// freeze makes every write hang, until thaw or the end of the test.
func (v *volume) freeze() (thaw func()) {
	v.t.Helper()
	v.strike("/sbin/fsfreeze", "--freeze")
	thaw = sync.OnceFunc(func() { v.strike("/sbin/fsfreeze", "--unfreeze") })
	v.t.Cleanup(thaw)
	return thaw
}

// fill takes all the room but about leave bytes, until the result is called.
func (v *volume) fill(leave int64) (empty func()) {
	v.t.Helper()
	f, err := os.CreateTemp(v.dir, "ballast")
	must(v.t, err)
	defer f.Close()
	free, err := fsutil.FreeSpace(v.dir)
	must(v.t, err)
	if err := unix.Fallocate(int(f.Fd()), 0, 0, int64(free)-leave); !errors.Is(err, unix.ENOSPC) {
		must(v.t, err)
	}
	return func() { must(v.t, os.Remove(f.Name())) }
}
