package topology

import (
	"cmp"
	"fmt"
)

// Diff describes in words each difference from c to next. It is empty if they
// are Equal.
func (c *Cluster) Diff(next *Cluster) []string {
	var changes []string
	before, after := c.sections(), next.sections()
	old, kept := make(map[string]settings), make(map[string]bool)
	for _, s := range before {
		old[s.title] = s.settings
	}
	for _, s := range after {
		kept[s.title] = true
		was, ok := old[s.title]
		if !ok {
			changes = append(changes, s.title+" is added")
			continue
		}
		for i, now := range s.settings {
			if was[i] != now {
				changes = append(changes, fmt.Sprintf("%s: %s changes from %s to %s",
					s.title, now.key, cmp.Or(was[i].value, "unset"), cmp.Or(now.value, "unset")))
			}
		}
	}
	for _, s := range before {
		if !kept[s.title] {
			changes = append(changes, s.title+" is removed")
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
		for i := range s.Partitions {
			all = append(all, section{fmt.Sprintf("%s partition %d", s.Name, i), s.Partitions[i].settings()})
		}
	}
	return append(all, section{"merge", c.Merge.settings()}, section{"limits", c.Limits.settings()})
}
