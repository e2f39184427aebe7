package ownership

import (
	"reflect"
	"slices"
	"testing"

	"github.com/mrpd/mrpd/internal/base/wire"
)

func decode[T any](b []byte, read func(*wire.Reader) T) (T, error) {
	r := wire.NewReader(b)
	v := read(r)
	return v, r.Close()
}

func requireSound(t *testing.T, m Map) {
	t.Helper()
	if got, err := decode(m.Append(nil), ReadMap); err != nil || !got.Equal(m) {
		t.Fatalf("%+v is read back as %+v, %v", m, got, err)
	}
}

// requireRoundTrip also requires that no shorter piece of the encoding is taken for a whole.
func requireRoundTrip[T interface{ Append([]byte) []byte }](t *testing.T, v T, read func(*wire.Reader) T) {
	t.Helper()
	b := v.Append(nil)
	if got, err := decode(b, read); err != nil || !reflect.DeepEqual(got, v) {
		t.Fatalf("%+v is read back as %+v, %v", v, got, err)
	}
	for n := range b {
		if _, err := decode(b[:n], read); err == nil {
			t.Fatalf("%d of the %d bytes of %+v are enough", n, len(b), v)
		}
	}
}

var someSteps = []*Step{
	{Kind: Aim, Serial: 1, Generation: 2, Goal: ByHash(2).Balanced([]int{0, 3}), Rings: []uint32{7, 8, 0, 9}},
	{Kind: Begin, Transfer: Transfer{Part{"a", "b"}, 1, 2}},
	{Kind: Freeze, Serial: 3}, {Kind: Thaw}, {Kind: Switch}, {Kind: Abort},
}

func TestTablesAndStepsAreReadBack(t *testing.T) {
	for seed := range 20 {
		for _, table := range slices.Compact(runModel(t, seed, map[string]int{}).tables) {
			requireRoundTrip(t, table, ReadTable)
		}
	}
	for _, s := range someSteps {
		requireRoundTrip(t, s, ReadStep)
	}
}

func TestAnUnsoundTableIsRefused(t *testing.T) {
	for name, damage := range map[string]func(*Table){
		"no spans":                      func(t *Table) { t.Map.Spans = nil },
		"no owner of the lowest key":    func(t *Table) { t.Map.Spans[0].From = "a" },
		"spans that fall":               func(t *Table) { t.Map.Spans[2].From = "a" },
		"neighbours with one owner":     func(t *Table) { t.Map.Spans[1].Owner = 0 },
		"a key among buckets":           func(t *Table) { t.Map.FirstCount, t.Goal.FirstCount = 2, 2 },
		"a goal of another kind":        func(t *Table) { t.Goal = ByHash(2) },
		"an id beyond the limit":        func(t *Table) { t.Members = append(t.Members, Member{ID: MaxPartitions, Ring: 1}) },
		"a member twice":                func(t *Table) { t.Members = append(t.Members, t.Members[2]) },
		"an owner that is no member":    func(t *Table) { t.Members = t.Members[:2] },
		"an owner that is not yet born": func(t *Table) { t.Members[2].Newborn = true },
		"an ancestor that is no member": func(t *Table) { t.Members[2].Ancestors[0].ID = 5 },
		"a change in a later epoch":     func(t *Table) { t.Members[2].Changed++ },
		"a move away from the goal":     func(t *Table) { t.Move = &Move{ID: 1, Transfer: Transfer{Part{From: "t"}, 2, 1}} },
	} {
		_, _, _, table := splitting(t)
		table, _ = decode(table.Append(nil), ReadTable) // a copy that shares nothing
		damage(table)
		if _, err := decode(table.Append(nil), ReadTable); err == nil {
			t.Errorf("a table with %s is taken", name)
		}
	}
}

func TestAnUnsoundStepIsRefused(t *testing.T) {
	for _, s := range []Step{{}, {Kind: Abort + 1}, {Kind: Aim}, {Kind: Aim, Goal: ByHash(1), Rings: make([]uint32, MaxPartitions+1)}} {
		if _, err := decode(s.Append(nil), ReadStep); err == nil {
			t.Errorf("%+v is taken", s)
		}
	}
}

// FuzzApply requires that whatever can be read leads to a Table that can be read, since a
// replica could not load its own checkpoint otherwise.
func FuzzApply(f *testing.F) {
	hashed := First(ByHash(2), []uint32{7, 8})
	hashed.Serial = 1
	ranged := First(ranges(Span{"", 0}, Span{"a", 1}), []uint32{7, 8, 9})
	ranged.Goal = ranges(Span{"", 0}, Span{"a", 2})
	for _, table := range []*Table{hashed, ranged, ranged.Apply(someSteps[1])} {
		for _, s := range someSteps {
			f.Add(table.Append(nil), s.Append(nil))
		}
	}
	f.Fuzz(func(t *testing.T, tableBytes, stepBytes []byte) {
		table, badTable := decode(tableBytes, ReadTable)
		step, badStep := decode(stepBytes, ReadStep)
		if badTable != nil || badStep != nil {
			return
		}
		for _, s := range []*Step{step, {Kind: Freeze}, {Kind: Switch}} {
			s.Serial = table.Serial
			table = table.Apply(s)
			if _, err := decode(table.Append(nil), ReadTable); err != nil {
				t.Fatalf("%+v leads to %+v: %v", s, table, err)
			}
			if verdict := table.Admit(table.Epoch, table.Map.Owners()); verdict != Admitted && verdict != Frozen {
				t.Fatalf("%+v refuses its own routing", table)
			}
			ask, _ := table.Earlier(0, table.Map.Owners())
			if slices.ContainsFunc(ask, func(id int) bool { return table.Member(id) == nil }) {
				t.Fatalf("%+v would ask %v", table, ask)
			}
		}
	})
}
