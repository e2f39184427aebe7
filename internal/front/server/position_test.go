package server

import (
	"os"
	"regexp"
	"testing"
)

// The codec deals with positions by itself, but a caller's generated code needs the fields declared.
func TestEveryCallDeclaresItsPositions(t *testing.T) {
	idl, err := os.ReadFile("../../../thrift/mrpd.thrift")
	if err != nil {
		t.Fatal(err)
	}
	calls := regexp.MustCompile(`(?m)^  (\w+) (\w+)\(1: (\w+) request\)`).FindAllSubmatch(idl, -1)
	if len(calls) == 0 {
		t.Fatal("the IDL has no calls")
	}
	for _, call := range calls {
		response, method, request := string(call[1]), string(call[2]), string(call[3])
		for name, field := range map[string]string{request: "after", response: "causal_position"} {
			declared := regexp.MustCompile(`struct ` + name + ` \{[^}]*100: optional string ` + field + `\n`).Match(idl)
			if !declared && method != "status" && method != "backup" {
				t.Errorf("%s, of the call %s, lacks `100: optional string %s`", name, method, field)
			}
		}
	}
}
