package main

import (
	"strconv"
	"testing"

	"github.com/spf13/pflag"
)

func TestLeadingZerosAreNotOctal(t *testing.T) {
	checked := 0
	for _, cmd := range allCommands() {
		cmd.Flags().VisitAll(func(f *pflag.Flag) {
			if _, err := strconv.Atoi(f.DefValue); err != nil || f.Value.Type() == "string" { // the commands parse those
				return
			}
			checked++
			for text, want := range map[string]string{"010": "10", "0089": "89", "00": "0", "0": "0", "100": "100", "0x10": "16"} {
				if err := cmd.Flags().Set(f.Name, text); err != nil || f.Value.String() != want {
					t.Errorf("%s --%s %s is %s, %v; want %s", cmd.CommandPath(), f.Name, text, f.Value, err, want)
				}
			}
		})
	}
	if checked < 10 {
		t.Fatalf("only %d flags are numbers", checked)
	}

	front(t)
	expect(t, "multicast 010 x", "", 1, "unknown group 10")
	expect(t, "multicast 1", "1\n2\n3\n4\n5\n6\n7\n8\n9\n10\n11\n", 0)
	t.Setenv("MRPD_COUNT", "010")
	equal(t, expect(t, "deliver 01", "", 0), "1\n2\n3\n4\n5\n6\n7\n8\n9\n10\n")
}
