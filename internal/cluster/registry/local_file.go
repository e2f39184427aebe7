package registry

import (
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"maps"
	"os"
	"slices"

	"github.com/mrpd/mrpd/internal/base/fsutil"
)

// A Local's file is one record, in the same envelope as a znode's:
//
//	{"format": 1, "value": {"crc32": N, "znodes": {PATH: CONTENTS, ...}}}
//
// N is the IEEE CRC-32 of PATH, NUL, CONTENTS, NUL for each znode by rising path.
type treeRecord struct {
	Checksum uint32            `json:"crc32"`
	Znodes   map[string]string `json:"znodes"`
}

func (r treeRecord) complete() bool { return len(r.Znodes) > 0 && r.Checksum == r.sum() }

func (r treeRecord) sum() uint32 {
	h := crc32.NewIEEE()
	for _, path := range slices.Sorted(maps.Keys(r.Znodes)) {
		fmt.Fprintf(h, "%s\x00%s\x00", path, r.Znodes[path])
	}
	return h.Sum32()
}

// loadTree returns an empty tree if there is no file.
func loadTree(file string) (map[string]localNode, error) {
	tree := map[string]localNode{}
	data, err := os.ReadFile(file)
	if errors.Is(err, fs.ErrNotExist) {
		return tree, nil
	}
	if err != nil {
		return nil, err
	}
	r, err := decode[treeRecord](file, data)
	if err != nil {
		return nil, err
	}
	for path, contents := range r.Znodes {
		tree[path] = localNode{data: []byte(contents)}
	}
	return tree, nil
}

// saveTree replaces the file atomically and durably.
func saveTree(file string, tree map[string]localNode) error {
	r := treeRecord{Znodes: map[string]string{}}
	for path, n := range tree {
		if n.owner == nil {
			r.Znodes[path] = string(n.data)
		}
	}
	r.Checksum = r.sum()
	return fsutil.WriteFile(file, encode(r))
}
