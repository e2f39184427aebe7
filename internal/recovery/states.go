package recovery

import "fmt"

// A state is where a replica stands in recovery.
type state string

const (
	loading   state = "loading"   // it reads its own checkpoint, or starts empty
	unborn    state = "unborn"    // it has no checkpoint, and may not start empty
	seeding   state = "seeding"   // it copies its partition's seed
	replaying state = "replaying" // it applies what was decided before it started
	serving   state = "serving"   // it has caught up with its rings
	behind    state = "behind"    // its state is sound, but it cannot have the log that follows
	voting    state = "voting"    // its state is sound, but a ring has started a new history
	broken    state = "broken"    // its image or folder is of no use, and its checkpoint may be sound
	damaged   state = "damaged"   // its checkpoint cannot be loaded whole
	fetching  state = "fetching"  // it copies a peer's checkpoint
	stopped   state = "stopped"   // it needs a newer build

	back state = "back" // not a state: in moves, it stands for the one before the fetch
)

type event string

const (
	loaded      event = "its checkpoint has been loaded"
	foundEmpty  event = "it has no checkpoint, and its partition was added later"
	seedSought  event = "a node may have its partition's seed"
	caughtUp    event = "it has caught up"
	logGone     event = "the log is out of reach"
	forked      event = "a ring has a new history"
	elected     event = "its state has won the vote, and is saved"
	failed      event = "its machine or folder has failed"
	stranded    event = "it cannot finish the batch that it is in"
	damageFound event = "its checkpoint cannot be loaded whole"
	tooNew      event = "it has met a newer format"
	reload      event = "it goes back to its own checkpoint"
	sourceFound event = "a peer has a checkpoint that will do"
	fetched     event = "the transfer is complete"
	fetchFailed event = "the transfer has failed"
)

// moves is the whole state machine. A replica starts by loading.
var moves = map[state]map[event]state{
	loading:   {loaded: replaying, foundEmpty: unborn, failed: broken, damageFound: damaged, tooNew: stopped},
	unborn:    {sourceFound: fetching, seedSought: seeding},
	seeding:   {fetched: loading, fetchFailed: unborn},
	replaying: {caughtUp: serving, logGone: behind, forked: voting, failed: broken, stranded: broken, tooNew: stopped},
	serving:   {logGone: behind, forked: voting, failed: broken, stranded: broken, tooNew: stopped},
	behind:    {sourceFound: fetching, forked: voting},
	voting:    {sourceFound: fetching, forked: voting, reload: loading, elected: replaying, failed: broken, tooNew: stopped},
	broken:    {sourceFound: fetching, forked: broken, reload: loading},
	damaged:   {sourceFound: fetching, forked: damaged, reload: loading},
	fetching:  {fetched: loading, fetchFailed: back},
	stopped:   {},
}

// phaseOf is what a replica tells others of its state. Phases are part of a Report's format,
// and are coarser: Choosing is any state in which it searches for a checkpoint.
var phaseOf = map[state]Phase{
	loading: Loading, replaying: Replaying, serving: Serving, fetching: Fetching, stopped: Stopped,
	behind: Choosing, voting: Choosing, broken: Choosing, damaged: Choosing, unborn: Choosing, seeding: Choosing,
}

// move is the only way to change the state.
func (c *Core) move(e event) {
	next, ok := moves[c.state][e]
	if !ok {
		panic(fmt.Sprintf("recovery: %s has no move from state %s when %s", c.cfg.Name, c.state, e))
	}
	if next == back {
		next = c.previous
	}
	c.previous, c.state = c.state, next
}

// running reports whether the replica applies its log.
func (s state) running() bool { return s == replaying || s == serving }

// unsound reports whether its image must not be used, saved or voted for.
func (s state) unsound() bool { return s == broken || s == damaged || s == stopped }
