package main

import (
	"flag"
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/node"
)

var extendSurface = flag.Bool("extend-surface", false, "add what is new to testdata/surface.txt")

func allCommands() []*cobra.Command {
	all := []*cobra.Command{newRootCommand(io.Discard)}
	for i := 0; i < len(all); i++ {
		all = append(all, all[i].Commands()...)
	}
	return all
}

func TestEveryCommandHasExamples(t *testing.T) {
	for _, cmd := range allCommands() {
		path := cmd.CommandPath()
		contains(t, expect(t, strings.TrimPrefix(path, "mrpd")+" --help", "", 0), "Examples:")
		contains(t, cmd.Example, path)
	}
}

// Users rely on every line of testdata/surface.txt, so it may only grow.
func TestSurfaceIsKept(t *testing.T) {
	const list = "testdata/surface.txt"
	var have []string
	for _, cmd := range allCommands() {
		have = append(have, cmd.CommandPath())
		cmd.Flags().VisitAll(func(f *pflag.Flag) { have = append(have, cmd.CommandPath()+" --"+f.Name) })
	}
	for _, pkg := range []string{"client", "node", "services", "services/mrpstore", "services/dlog"} {
		files, _ := filepath.Glob("../../" + pkg + "/*.go")
		for _, name := range slices.DeleteFunc(files, func(s string) bool { return strings.HasSuffix(s, "_test.go") }) {
			file, err := parser.ParseFile(token.NewFileSet(), name, nil, parser.SkipObjectResolution)
			if err != nil {
				t.Fatal(err)
			}
			have = append(have, exported(pkg+".", file)...)
		}
	}
	// An alias shows no fields in the source above, but users have them all.
	for name, alias := range map[string]any{
		"client.Refusal": client.Refusal{}, "client.Trimmed": client.Trimmed{}, "client.TLS": client.TLS{},
		"node.ZooKeeperAccess": node.ZooKeeperAccess{},
	} {
		for f := range reflect.TypeOf(alias).Fields() {
			have = append(have, fmt.Sprint(name, ".", f.Name, " ", f.Type))
		}
	}
	data, err := os.ReadFile(list)
	promised := strings.FieldsFunc(string(data), func(r rune) bool { return r == '\n' })
	if *extendSurface {
		promised = slices.Compact(slices.Sorted(slices.Values(append(promised, have...))))
		err = os.WriteFile(list, []byte(strings.Join(promised, "\n")+"\n"), 0o644)
	}
	if err != nil {
		t.Fatal(err)
	}
	for _, line := range promised {
		if !slices.Contains(have, line) {
			t.Errorf("gone or changed: %s", line)
		}
	}
}

// exported lists what a file exports, with types but without the names of parameters.
func exported(prefix string, file *ast.File) (lines []string) {
	ast.FileExports(file)
	add := func(owner string, names []*ast.Ident, kind ast.Expr) {
		text := ""
		if kind != nil {
			text = types.ExprString(kind)
		}
		for _, name := range names {
			lines = append(lines, strings.TrimSpace(fmt.Sprint(prefix, owner, name, " ", text)))
		}
	}
	ast.Inspect(file, func(n ast.Node) bool {
		if f, ok := n.(*ast.FuncType); ok {
			unname(f.Params)
			unname(f.Results)
		}
		return true
	})
	ast.Inspect(file, func(n ast.Node) bool {
		switch n := n.(type) {
		case *ast.FuncDecl:
			if n.Recv == nil {
				add("", []*ast.Ident{n.Name}, n.Type)
			} else if owner := strings.TrimPrefix(types.ExprString(n.Recv.List[0].Type), "*"); token.IsExported(owner) {
				add(owner+".", []*ast.Ident{n.Name}, n.Type)
			}
			return false
		case *ast.ValueSpec:
			add("", n.Names, n.Type)
			return false
		case *ast.TypeSpec:
			kind := n.Type
			if s, ok := kind.(*ast.StructType); ok { // it may gain fields, but an interface may not gain methods
				kind = ast.NewIdent("struct")
				for _, f := range s.Fields.List {
					add(n.Name.Name+".", f.Names, f.Type)
				}
			}
			add("", []*ast.Ident{n.Name}, kind)
		}
		return true
	})
	return lines
}

func unname(fields *ast.FieldList) {
	if fields != nil {
		var list []*ast.Field
		for _, f := range fields.List {
			list = append(list, slices.Repeat([]*ast.Field{{Type: f.Type}}, max(1, len(f.Names)))...)
		}
		fields.List = list
	}
}
