package test

import (
	"context"
	"fmt"
	"go/types"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"golang.org/x/exp/apidiff"
	"golang.org/x/tools/go/packages"

	"github.com/mrpd/mrpd/test/harness"
)

// publicAPI loads the types of the packages that users import from the source in dir,
// reading the files in overlay as given there.
func publicAPI(t *testing.T, dir string, overlay map[string][]byte) *apidiff.Module {
	t.Helper()
	loaded, err := packages.Load(&packages.Config{
		Context: t.Context(), Dir: dir, Overlay: overlay, Mode: packages.NeedName | packages.NeedTypes,
		BuildFlags: []string{"-trimpath"}, Env: append(os.Environ(), "CGO_ENABLED=0"), // as harness.Build, to share its cache
	}, "./client/...", "./node/...", "./services/...", "./thrift/...")
	must(t, err)
	api := &apidiff.Module{Path: "github.com/mrpd/mrpd"}
	for _, p := range loaded {
		if len(p.Errors) > 0 {
			t.Fatalf("%s: %v", p.PkgPath, p.Errors)
		}
		api.Packages = append(api.Packages, p.Types)
	}
	return api
}

// A new Thrift call adds a method to its service's generated interface. Only mrpd
// implements those, and the IDL must be able to grow.
var newThriftCall = regexp.MustCompile(`^\./thrift/\w+\.\w+\.\w+: added$`)

// goBreaks lists the changes that could keep a program written for old from compiling.
func goBreaks(old, now *apidiff.Module) (breaks []string) {
	for _, change := range apidiff.ModuleChanges(old, now).Changes {
		names := internalTypes.FindStringSubmatch(change.Message)
		moved := names != nil && names[1] == names[2]
		if !change.Compatible && !moved && !newThriftCall.MatchString(change.Message) {
			breaks = append(breaks, change.Message)
		}
	}
	// apidiff does not look into the types that aliases lend from internal packages.
	have := lentMembers(now)
	for _, member := range lentMembers(old) {
		if !slices.Contains(have, member) {
			breaks = append(breaks, member+": removed")
		}
	}
	return breaks
}

// Users cannot name an internal package, so they cannot tell that a type has moved.
var internalTypes = regexp.MustCompile(`: changed from \S+/internal/\S+\.(\w+) to \S+/internal/\S+\.(\w+)$`)

// lentMembers lists the exported fields and methods of each public alias.
func lentMembers(api *apidiff.Module) (members []string) {
	for _, p := range api.Packages {
		for _, name := range p.Scope().Names() {
			alias, ok := p.Scope().Lookup(name).(*types.TypeName)
			if !ok || !alias.Exported() || !alias.IsAlias() {
				continue
			}
			add := func(o types.Object) {
				if o.Exported() {
					members = append(members, fmt.Sprintf("%s.%s.%s %s", p.Name(), name, o.Name(), types.TypeString(o.Type(), (*types.Package).Name)))
				}
			}
			if s, ok := alias.Type().Underlying().(*types.Struct); ok {
				for field := range s.Fields() {
					add(field)
				}
			}
			for method := range types.NewMethodSet(types.NewPointer(alias.Type())).Methods() {
				add(method.Obj())
			}
		}
	}
	return members
}

// idlBreaks returns all that the Thrift compiler holds against a later version of an IDL.
// Its warnings count too: a new name for a field breaks programs, though not the wire.
func idlBreaks(ctx context.Context, oldPath, path string) string {
	out, err := harness.Command(ctx, "thrift", "--audit", oldPath, path).CombinedOutput()
	breaks := strings.TrimSpace(strings.Replace(string(out), fmt.Sprintf(scanRefuses, path), "", 1))
	if err != nil && (breaks != "" || len(out) == 0) {
		return fmt.Sprintf("%s (%v)", breaks, err)
	}
	return breaks
}

// scanRefuses is the one complaint that is no break. An exception has one id in all calls, so that
// of Refused falls between scan's others. Only a scan at a revision throws it, which no released caller sends.
const scanRefuses = "[Thrift Audit Failure:%s] Struct field is added in the middle with Id = 7 in scan_exception"

// edited returns a file's contents, with the first text of each pair replaced by the second.
func edited(t testing.TB, path string, pairs ...string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	must(t, err)
	text := string(data)
	for pair := range slices.Chunk(pairs, 2) {
		wantText(t, text, pair[0])
		text = strings.Replace(text, pair[0], pair[1], 1)
	}
	return []byte(text)
}

func TestGoAPIKeepsAllThatWasReleased(t *testing.T) {
	t.Parallel()
	source, err := releasedSource()
	must(t, err)
	old := publicAPI(t, source, nil)
	for _, change := range goBreaks(old, publicAPI(t, root, nil)) {
		t.Error(change)
	}

	// The check can fail. These edits are to the release, so that today's files are free to move.
	status := filepath.Join(source, "client/status.go")
	errs := filepath.Join(source, "client/errors.go")
	broken := publicAPI(t, source, map[string][]byte{
		status: edited(t, status, "func (c *Client) MessageLimit(", "func (c *Client) Limit(", "Lag        uint64", "Lag        any"),
		errs:   edited(t, errs, "type Trimmed = fault.Trimmed", "type Trimmed = fault.Refusal"),
	})
	wantText(t, strings.Join(goBreaks(old, broken), "\n"), "MessageLimit: removed", "MemberStatus.Lag: changed", "client.Trimmed.Oldest string: removed")
}

func TestIDLKeepsAllThatWasReleased(t *testing.T) {
	t.Parallel()
	source, err := releasedSource()
	must(t, err)
	for _, name := range []string{"thrift/mrpd.thrift", "thrift/uringpaxos.thrift"} {
		if breaks := idlBreaks(t.Context(), filepath.Join(source, name), filepath.Join(root, name)); breaks != "" {
			t.Errorf("%s:\n%s", name, breaks)
		}
	}

	// The check can fail.
	old := filepath.Join(source, "thrift/mrpd.thrift")
	for _, edit := range [][]string{
		{"4: bool alive", ""},
		{"4: bool alive", "5: bool alive"},
		{"4: bool alive", "4: i32 alive"},
		{"4: bool alive", "4: bool living"},
		{"4: bool alive", "4: bool alive 5: required bool well"},
		{"PingResponse ping(", "PingResponse pong("},
		{"service Admin", "service Operator"},
	} {
		path := filepath.Join(t.TempDir(), "mrpd.thrift")
		must(t, os.WriteFile(path, edited(t, old, edit...), 0o600))
		if breaks := idlBreaks(t.Context(), old, path); !strings.Contains(breaks, "Thrift Audit") {
			t.Errorf("%q in place of %q gives %q", edit[1], edit[0], breaks)
		}
	}
}
