package topology

import (
	"cmp"
	"fmt"
)

// A Difference is one way in which two clusters differ.
type Difference struct {
	Section  string // "ring 1", "service store", "store partition 0", "merge" or "limits"
	Key      string // empty if the whole section is added or removed
	From, To string // as the file spells them; empty if unset
	Added    bool
}

func (d Difference) String() string {
	switch {
	case d.Key != "":
		return fmt.Sprintf("%s: %s changes from %s to %s", d.Section, d.Key, cmp.Or(d.From, "unset"), cmp.Or(d.To, "unset"))
	case d.Added:
		return d.Section + " is added"
	}
	return d.Section + " is removed"
}

// Diff describes in words each of the Differences from c to next.
func (c *Cluster) Diff(next *Cluster) []string {
	var changes []string
	for _, d := range c.Differences(next) {
		changes = append(changes, d.String())
	}
	return changes
}

// Differences compares what c and next declare. A partition is the same in both if its ring is.
func (c *Cluster) Differences(next *Cluster) []Difference {
	var changes []Difference
	before, after := c.Stateless().sections(), c.Aligned(next).Stateless().sections()
	old, kept := make(map[string]settings), make(map[string]bool)
	for _, s := range before {
		old[s.title] = s.settings
	}
	for _, s := range after {
		kept[s.title] = true
		was, ok := old[s.title]
		if !ok {
			changes = append(changes, Difference{Section: s.title, Added: true})
			continue
		}
		for i, now := range s.settings {
			if was[i] != now {
				changes = append(changes, Difference{Section: s.title, Key: now.key, From: was[i].value, To: now.value})
			}
		}
	}
	for _, s := range before {
		if !kept[s.title] {
			changes = append(changes, Difference{Section: s.title})
		}
	}
	return changes
}

// A section is one part of a cluster. Sections of one title have the same keys.
type section struct {
	title    string
	settings settings
}

func (c *Cluster) sections() []section {
	var all []section
	for i := range c.Rings {
		all = append(all, section{fmt.Sprint("ring ", c.Rings[i].ID), c.Rings[i].settings()})
	}
	for _, s := range c.Services {
		all = append(all, section{"service " + s.Name, s.settings()})
		for _, i := range s.IDs() {
			all = append(all, section{fmt.Sprintf("%s partition %d", s.Name, i), s.Partitions[i].settings()})
		}
	}
	return append(all, section{"merge", c.Merge.settings()}, section{"limits", c.Limits.settings()})
}
