package ycsb

import (
	"context"
	"fmt"
	"os"

	"github.com/magiconair/properties"
	"github.com/pingcap/go-ycsb/pkg/measurement"
	"github.com/pingcap/go-ycsb/pkg/prop"
	"github.com/pingcap/go-ycsb/pkg/util"
	_ "github.com/pingcap/go-ycsb/pkg/workload" // registers "core"
	"github.com/pingcap/go-ycsb/pkg/ycsb"

	"github.com/mrpd/mrpd/bench/internal/load"
)

// A Workload is one of YCSB's six.
type Workload struct {
	Name, Mix  string
	properties string
}

// Workloads has YCSB's own definitions, some of which go-ycsb's files alter.
var Workloads = []Workload{
	{"A", "50% read, 50% update", "readproportion=0.5\nupdateproportion=0.5"},
	{"B", "95% read, 5% update", "readproportion=0.95\nupdateproportion=0.05"},
	{"C", "100% read", "readproportion=1"},
	{"D", "95% read of the latest, 5% insert", "readproportion=0.95\ninsertproportion=0.05\nrequestdistribution=latest"},
	{"E", "95% scan, 5% insert", "scanproportion=0.95\ninsertproportion=0.05\nmaxscanlength=100"},
	{"F", "50% read, 50% read-modify-write", "readproportion=0.5\nreadmodifywriteproportion=0.5"},
}

const defaults = "readproportion=0\nupdateproportion=0\nrequestdistribution=zipfian\nwriteallfields=true\n"

// A Database is YCSB's table in a store. It runs one workload at a time.
type Database struct {
	db      *binding
	callers int
}

// Load inserts records of ten fields of 100 bytes.
func Load(ctx context.Context, store load.Store, records, callers int) (*Database, error) {
	measurement.EnableWarmUp(true) // which turns go-ycsb's own timing off
	d := &Database{callers: callers, db: &binding{
		store: store, codec: util.NewRowCodec(properties.NewProperties()), fields: int(prop.FieldCountDefault),
	}}
	core, threads, err := d.start(fmt.Sprintf("recordcount=%d", records))
	if err != nil {
		return nil, err
	}
	return d, load.Each(ctx, callers, records, func(ctx context.Context, caller, _ int) error {
		return core.DoInsert(inThread{ctx, threads[caller]}, d.db)
	})
}

// Work returns a workload on all the records inserted so far.
func (d *Database) Work(w Workload) (load.Work, error) {
	records := d.db.inserted.Load()
	// go-ycsb's zipfian range includes insertcount itself, which must be a record.
	core, threads, err := d.start(fmt.Sprintf("recordcount=%d\ninsertcount=%d\n%s", records, records-1, w.properties))
	return load.Work{Check: d.check, Op: func(ctx context.Context, caller int) error {
		return core.DoTransaction(inThread{ctx, threads[caller]}, d.db)
	}}, err
}

// start returns a core workload, and the state of each of its threads.
func (d *Database) start(settings string) (core ycsb.Workload, threads []context.Context, err error) {
	p, err := properties.LoadString(defaults + settings)
	if err != nil {
		return nil, nil, err
	}
	stdout := os.Stdout
	os.Stdout = os.Stderr // Create prints, and standard output is for results
	core, err = ycsb.GetWorkloadCreator("core").Create(p)
	os.Stdout = stdout
	for i := 0; i < d.callers && err == nil; i++ {
		threads = append(threads, d.db.InitThread(core.InitThread(context.Background(), i, d.callers), i, d.callers))
	}
	return core, threads, err
}

// inThread is a request's context with a thread's state.
type inThread struct {
	context.Context
	state context.Context
}

func (c inThread) Value(key any) any {
	if v := c.state.Value(key); v != nil {
		return v
	}
	return c.Context.Value(key)
}

// check fails unless the table has a whole record for each insert acknowledged.
func (d *Database) check(ctx context.Context) (float64, error) {
	var whole int64
	err := d.db.store.Scan(ctx, 0, rowKey(prop.TableNameDefault, ""), "", 0, func(_ string, row []byte) {
		if values, err := d.db.codec.Decode(row, nil); err == nil && len(values) == d.db.fields {
			whole++
		}
	})
	if want := d.db.inserted.Load(); err == nil && whole < want {
		err = fmt.Errorf("%d records were inserted, and %d are there", want, whole)
	}
	return 1, err
}
