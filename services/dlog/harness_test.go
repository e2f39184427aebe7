package dlog

import (
	"bytes"
	"io"
	"os"
	"path/filepath"
	"reflect"
	"testing"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/command/logcmd"
	"github.com/mrpd/mrpd/services"
)

// tiny sizes put seals, rewrites and merges within reach of a short test.
var tiny = sizes{segment: 2 << 10, slack: 128, work: 8 << 10, logs: logcmd.MaxLogs}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](v T, err error) T {
	check(err)
	return v
}

// A replica is a machine with what it takes to start it again.
type replica struct {
	*machine
	t       testing.TB
	place   services.Partition
	options Options
	sizes   sizes
}

// newReplica starts partition 0 of a service where partition 1 owns the names
// that start with z.
func newReplica(t testing.TB, sz sizes) *replica {
	of := func(name string) int { return map[bool]int{true: 1}[name[0] == 'z'] }
	return startReplica(t, services.Partition{Count: 2, Of: of}, Options{Cache: 1}, sz)
}

func startReplica(t testing.TB, place services.Partition, options Options, sz sizes) *replica {
	place.Dir = filepath.Join(t.TempDir(), "log")
	r := &replica{t: t, place: place, options: options, sizes: sz}
	check(r.restart(nil))
	t.Cleanup(func() { check(r.Close()) })
	return r
}

// restart drops the machine with whatever it has buffered, as a crash would.
func (r *replica) restart(state []byte) error {
	var from io.Reader
	if state != nil {
		from = bytes.NewReader(state)
	}
	if r.machine != nil {
		check(r.Close())
	}
	r.machine = newMachine(r.place, r.options, r.sizes)
	return r.Restore(from)
}

func (r *replica) try(c logcmd.Command) (logcmd.Result, error) {
	run := r.Apply
	if c.ReadOnly() {
		run = r.Query
	}
	b, err := run(c.Encode())
	if err != nil {
		return logcmd.Result{}, err
	}
	return logcmd.DecodeResult(b)
}

func (r *replica) expect(want logcmd.Status, c logcmd.Command) logcmd.Result {
	r.t.Helper()
	result, err := r.try(c)
	if err != nil || result.Status != want {
		r.t.Fatalf("kind %d on %q at %d: %v, %v; want %v", c.Kind, c.Logs, c.Position, result.Status, err, want)
	}
	return result
}

func (r *replica) add(value []byte, logs ...string) {
	r.t.Helper()
	r.expect(logcmd.OK, logcmd.Command{Kind: logcmd.Append, Logs: logs, Value: value})
}

// trimAll repeats a trim until the disk is freed, and returns how many it took.
func (r *replica) trimAll(name string, position uint64) (commands int) {
	for more := true; more; commands++ {
		more = r.expect(logcmd.OK, at(logcmd.Trim, name, position)).More
	}
	return commands
}

func at(kind logcmd.Kind, name string, position uint64) logcmd.Command {
	return logcmd.Command{Kind: kind, Logs: []string{name}, Position: position}
}

// disk returns the number of files and their bytes.
func (r *replica) disk() (files int, size int64) {
	check(r.Flush())
	for _, e := range must(os.ReadDir(r.place.Dir)) {
		files, size = files+1, size+must(e.Info()).Size()
	}
	return files, size
}

type checkpoint struct {
	state []byte
	files []services.File
}

func (c checkpoint) equal(other checkpoint) bool { return reflect.DeepEqual(c, other) }

func save(s services.Snapshot) checkpoint {
	var buf bytes.Buffer
	files := must(s.Save(&buf))
	return checkpoint{buf.Bytes(), files}
}

func (r *replica) checkpoint() checkpoint {
	s := must(r.Snapshot())
	defer s.Release()
	return r.verify(save(s))
}

// verify checks that the files are as a checkpoint names them.
func (r *replica) verify(c checkpoint) checkpoint {
	r.t.Helper()
	for _, f := range c.files {
		b, err := os.ReadFile(filepath.Join(r.place.Dir, f.Name))
		if err != nil || int64(len(b)) < f.Size || wire.Checksum(b[:f.Size]) != f.Checksum {
			r.t.Fatalf("%+v: the file has %d bytes that do not match, %v", f, len(b), err)
		}
	}
	return c
}
