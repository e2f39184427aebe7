package test

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"github.com/mrpd/mrpd/test/harness"
)

// A content is one kind of thing that a cluster keeps through an upgrade. Each round of the
// test adds a word to it. To cover a new kind, add a row to contents.
type content struct {
	add func(u user, word string)
	// check is given every word so far, and changes nothing.
	check func(u user, words []string)
}

var contents = map[string]content{
	"group": {
		add:   func(u user, word string) { u.run("", "multicast 1 "+word) },
		check: func(u user, words []string) { u.want("deliver 1", each("%s\n", words)) },
	},
	"subscriber and subscription": {
		add: func(u user, word string) {
			u.run("", "subscriber add mover 2")
			u.run("", "multicast 2 "+word)
			u.want("deliver 2 --name reader", word+"\n")
			u.want("deliver --name mover", word+"\n")
		},
		check: func(u user, _ []string) {
			u.want("deliver 2 --name reader", "")
			u.want("deliver --name mover", "")
		},
	},
	"store": {
		add: func(u user, word string) {
			u.run("", "store put word/"+word+" "+word)
			u.run(`{"ops":[{"op":"add","key":"sum/a","delta":-5},{"op":"add","key":"sum/b","delta":5}]}`, "store txn")
		},
		check: func(u user, words []string) {
			u.want("store scan --prefix word/", each("word/%[1]s\t%[1]s\n", words))
			u.want("store scan --prefix sum/", fmt.Sprintf("sum/a\t-%d\nsum/b\t%[1]d\n", 5*len(words)))
		},
	},
	"store's revisions": {
		add:   func(u user, word string) { u.run("", "store put revised/"+word+" "+word) },
		check: checkRevisions,
	},
	"log": {
		add: func(u user, word string) { u.run("", "log append orders,audit "+word) },
		check: func(u user, words []string) {
			u.want("log tail orders", each("%s\n", words))
			u.want("log tail audit", each("%s\n", words))
		},
	},
}

// checkRevisions wants no revisions below feature level 2. From then on, keys from before the
// raise have revision 1, and later ones rise.
func checkRevisions(u user, words []string) {
	if u.binary != mrpd {
		return
	}
	raised := !strings.Contains(u.run("", "status"), "Feature level 1")
	var revisions []uint64
	for line := range strings.Lines(u.run("", "store export --prefix revised/")) {
		var e struct {
			Revision uint64 `json:"revision,string"`
			Created  uint64 `json:"create_revision,string"`
		}
		u.must(json.Unmarshal([]byte(line), &e))
		if (e.Revision > 0) != raised || e.Created != e.Revision {
			u.t.Fatalf("with the level raised: %t, the store has %s", raised, line)
		}
		revisions = append(revisions, e.Revision)
	}
	if !raised {
		for _, line := range []string{"scan --count", "read sum/a --revision 1", "delete --prefix revised/", "compact now"} {
			_, err := u.try("", "store "+line)
			wantFailure(u.t, err, "mrpd cluster upgrade")
		}
		return
	}
	if len(revisions) != len(words) || revisions[0] != 1 || !slices.IsSorted(revisions) {
		u.t.Fatalf("%d words have the revisions %v", len(words), revisions)
	}
	released, _ := slices.BinarySearch(revisions, 2)
	u.want("store scan --prefix revised/ --revision 1", each("revised/%[1]s\t%[1]s\n", words[:released]))
	for i := released; i < len(words); i++ {
		u.want(fmt.Sprint("store scan --prefix revised/ --count --revision ", revisions[i]), fmt.Sprintln(i+1))
	}
}

func each(format string, words []string) string {
	var text strings.Builder
	for _, word := range words {
		fmt.Fprintf(&text, format, word)
	}
	return text.String()
}

// A user runs one binary's client commands against one node.
type user struct {
	*trial
	binary harness.Binary
	addr   string
}

func (u user) try(stdin, line string) (string, error) {
	return u.binary.Run(u.ctx, strings.NewReader(stdin), append(strings.Fields(line), "--addr", u.addr, "--timeout", "1m")...)
}

func (u user) run(stdin, line string) string {
	u.t.Helper()
	out, err := u.try(stdin, line)
	u.must(err)
	return out
}

func (u user) want(line, want string) {
	u.t.Helper()
	if got := u.run("", line); got != want {
		u.t.Fatalf("%s %s on %s printed %q, want %q", u.binary, line, u.addr, got, want)
	}
}

// add adds one more word to every content, and returns all the words.
func (u user) add(words []string) []string {
	u.t.Helper()
	word := fmt.Sprintf("word-%02d", len(words))
	for _, c := range contents {
		c.add(u, word)
	}
	return append(words, word)
}

func (u user) check(words []string) {
	u.t.Helper()
	for _, c := range contents {
		c.check(u, words)
	}
}
