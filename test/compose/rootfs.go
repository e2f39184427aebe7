package compose

import (
	"archive/tar"
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"time"

	"github.com/mrpd/mrpd/test/harness"
)

// A rootFS writes this machine's files to an archive for `docker import`. It
// keeps its first error, for close.
type rootFS struct {
	ctx     context.Context
	archive *tar.Writer
	written map[string]bool
	err     error
}

func newRootFS(ctx context.Context, w io.Writer) *rootFS {
	r := &rootFS{ctx: ctx, archive: tar.NewWriter(w), written: map[string]bool{}}
	r.fail(r.archive.WriteHeader(&tar.Header{Typeflag: tar.TypeDir, Name: "tmp/", Mode: 0o1777}))
	return r
}

// fail notes err, and reports whether anything has failed.
func (r *rootFS) fail(err error) bool {
	if r.err == nil {
		r.err = err
	}
	return r.err != nil
}

func (r *rootFS) close() error { return errors.Join(r.err, r.archive.Close()) }

func (r *rootFS) write(path string, mode fs.FileMode, data []byte) {
	if r.err != nil || r.written[path] {
		return
	}
	r.written[path] = true
	// Go touches a cached file that is an hour old when it uses it, which would copy
	// it into a new layer. So every file is dated beyond the stand-in's life.
	header := &tar.Header{Name: path[1:], Mode: int64(mode.Perm()), Size: int64(len(data)), ModTime: time.Now().AddDate(0, 1, 0)}
	if !r.fail(r.archive.WriteHeader(header)) {
		_, err := r.archive.Write(data)
		r.fail(err)
	}
}

// copy copies a file or a tree, following links. It leaves out what does not
// exist, as Debian has links to optional packages, and what skip accepts.
func (r *rootFS) copy(from, to string, skip func(path string) bool) {
	info, err := os.Stat(from)
	if errors.Is(err, fs.ErrNotExist) || r.fail(err) || skip != nil && skip(from) {
		return
	}
	if !info.IsDir() {
		data, err := os.ReadFile(from)
		r.fail(err)
		r.write(to, info.Mode(), data)
		return
	}
	entries, err := os.ReadDir(from)
	r.fail(err)
	for _, entry := range entries {
		r.copy(filepath.Join(from, entry.Name()), filepath.Join(to, entry.Name()), skip)
	}
}

var libraryPath = regexp.MustCompile(`(/\S+) \(0x`)

// libraries copies the shared libraries that a program or a library loads.
func (r *rootFS) libraries(path string) {
	out, err := harness.Output(harness.Command(r.ctx, "ldd", path))
	r.fail(err)
	for _, match := range libraryPath.FindAllStringSubmatch(out, -1) {
		library := filepath.Clean(match[1])
		r.copy(library, library, nil)
	}
}

// shell puts sh and some other programs in /bin.
func (r *rootFS) shell(programs ...string) {
	for _, name := range append(programs, "sh") {
		path, err := exec.LookPath(name)
		r.fail(err)
		r.copy(path, "/bin/"+name, nil)
		r.libraries(path)
	}
}
