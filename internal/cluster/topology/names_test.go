package topology

import (
	"strings"
	"testing"
)

func TestGroupNames(t *testing.T) {
	c, err := Parse("f", []byte("rings: [{id: 1, acceptors: [1]}, {id: 7, acceptors: [1], name: orders}]"))
	if err != nil {
		t.Fatal(err)
	}
	stored, err := Parse("f", c.Marshal())
	if err != nil {
		t.Fatal(err)
	}
	if id, err := stored.GroupNamed("orders"); id != 7 || err != nil {
		t.Errorf("orders is %d, %v", id, err)
	}
	if id, err := c.GroupNamed(""); err == nil {
		t.Errorf("no name is group %d", id)
	}
	if err := c.CheckLevel(Level1); err == nil || !strings.Contains(err.Error(), "ring 7: name") {
		t.Errorf("at level 1: %v", err)
	}
	for file, cause := range map[string]string{
		"rings: [{id: 1, acceptors: [1], name: '12'}]":                                             "a letter",
		"rings: [{id: 1, acceptors: [1], name: 'a,b'}]":                                            "a letter",
		"rings: [{id: 1, acceptors: [1], name: a}, {id: 2, acceptors: [1], name: a}]":              "ring 1 has the name a already",
		"rings: [{id: 1, acceptors: [1], name: a}]\nlog: {partitions: [{ring: 1, replicas: [1]}]}": "for plain rings",
	} {
		if _, err := Parse("f", []byte(file)); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%s: got %v, want %q", file, err, cause)
		}
	}
}
