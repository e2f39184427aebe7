package mutants

import (
	"encoding/json"
	"errors"
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"os"
	"path/filepath"
	"regexp"
	"strings"
)

// All the mutants are compiled in at once. Each becomes a changed copy of its function's
// body, which runs in place of the real one if an environment variable names the mutant.
const switchVariable = "MRPD_MUTANT"

// switchSource is added to each package that has a mutant.
const switchSource = `package %s

import "os"

var activeMutant = os.Getenv(%q)
`

// writeOverlay writes the sources with their mutants into dir, and returns a file for
// go build's -overlay flag. Its error names every mutant that no longer fits the source.
func writeOverlay(root, dir string, all []mutant) (string, error) {
	byPath := map[string][]mutant{}
	for _, m := range all {
		path := filepath.Join(root, m.file)
		byPath[path] = append(byPath[path], m)
	}
	sources := map[string]string{}
	var stale []error
	for path, some := range byPath {
		source, pkg, err := mutate(path, some)
		stale = append(stale, err)
		sources[path] = source
		sources[filepath.Join(filepath.Dir(path), "active_mutant.go")] = fmt.Sprintf(switchSource, pkg, switchVariable)
	}
	if err := errors.Join(stale...); err != nil {
		return "", err
	}
	replace := map[string]string{}
	for path, source := range sources {
		replace[path] = filepath.Join(dir, fmt.Sprint(len(replace), ".go"))
		if err := os.WriteFile(replace[path], []byte(source), 0o600); err != nil {
			return "", err
		}
	}
	spec, err := json.Marshal(map[string]any{"Replace": replace})
	if err != nil {
		return "", err
	}
	path := filepath.Join(dir, "overlay.json")
	return path, os.WriteFile(path, spec, 0o600)
}

// mutate returns a file's source with its mutants, and the name of its package.
func mutate(path string, some []mutant) (source, pkg string, _ error) {
	raw, err := os.ReadFile(path)
	if err != nil {
		return "", "", fmt.Errorf("%s: %w", some[0].listed, err)
	}
	files := token.NewFileSet()
	file, err := parser.ParseFile(files, path, raw, parser.SkipObjectResolution)
	if err != nil {
		return "", "", err
	}
	text := func(from, to token.Pos) string { return string(raw[from-file.FileStart : to-file.FileStart]) }

	var out strings.Builder
	copied, matches := file.FileStart, make([]int, len(some))
	for _, decl := range file.Decls {
		f, ok := decl.(*ast.FuncDecl)
		if !ok || f.Body == nil {
			continue
		}
		body, results := text(f.Body.Pos(), f.Body.End()), text(f.Type.Params.End(), f.Body.Pos())
		line := files.Position(f.Body.Pos()).Line
		out.WriteString(text(copied, f.Body.Pos()+1))
		copied = f.Body.Pos() + 1
		for i, m := range some {
			if m.function != f.Name.Name {
				continue
			}
			old := m.pattern()
			matches[i] += len(old.FindAllString(body, -1))
			call := "func()" + results + old.ReplaceAllLiteralString(body, m.new) + "()"
			if f.Type.Results == nil {
				call += "; return"
			} else {
				call = "return " + call
			}
			// The line directives make errors and stack traces name the mutant, and the real source.
			fmt.Fprintf(&out, "\n//line %s:1\nif activeMutant == %q { %s }\n//line %s:%d\n", m.label(), m.name, call, filepath.Base(path), line)
		}
	}
	out.WriteString(text(copied, file.FileEnd))

	var stale []error
	for i, m := range some {
		if matches[i] != 1 {
			stale = append(stale, fmt.Errorf("%s: %s in %s has %q %d times, not once", m.listed, m.function, m.file, m.old, matches[i]))
		}
	}
	return out.String(), file.Name.Name, errors.Join(stale...)
}

// pattern matches the old text, however its white space is laid out.
func (m mutant) pattern() *regexp.Regexp {
	return regexp.MustCompile(strings.Join(strings.Fields(regexp.QuoteMeta(m.old)), `\s+`))
}

// label stands for a file's name in the compiler's messages about the mutant.
func (m mutant) label() string {
	return "mutant at " + strings.ReplaceAll(filepath.Base(m.listed), ":", " line ")
}
