package topology

import (
	"regexp"
	"slices"
	"strings"

	"github.com/mrpd/mrpd/internal/base/fault"
)

// namePattern keeps a name apart from an id, and from the commas of a list.
var namePattern = regexp.MustCompile(`^[A-Za-z][A-Za-z0-9_.-]{0,63}$`)

// IsGroupName reports whether text could be the name of a group.
func IsGroupName(text string) bool { return namePattern.MatchString(text) }

// GroupNamed returns the plain group that has a name, or a fault.ErrInvalid that lists some that do.
func (c *Cluster) GroupNamed(name string) (RingID, error) {
	const listed = 20
	var names []string
	for _, r := range c.Rings {
		switch r.Name {
		case "":
		case name:
			return r.ID, nil
		default:
			names = append(names, r.Name)
		}
	}
	if len(names) == 0 {
		return 0, fault.New(fault.ErrInvalid, "%.70q is not a group; no group has a name, so give a ring's id, such as 1", name)
	}
	if slices.Sort(names); len(names) > listed {
		names = append(names[:listed], "…")
	}
	return 0, fault.New(fault.ErrInvalid, "%.70q is not a group; the names are %s", name, strings.Join(names, ", "))
}

// checkNames reports the names that rings cannot have, once services have claimed theirs.
func checkNames(rings []*declaredRing) {
	named := map[string]*declaredRing{}
	for _, r := range rings {
		switch v, first := r.fields["name"], named[r.Name]; {
		case r.Name == "":
		case !IsGroupName(r.Name):
			v.mustBe("a letter, then up to 63 letters, digits, _, . and -")
		case r.Service != "":
			v.report("a name is for plain rings; ring %d is %s", r.ID, r.use)
		case first != nil:
			v.report("%s has the name %s already, on line %d", first.title(), r.Name, first.line)
		default:
			named[r.Name] = r
		}
	}
}
