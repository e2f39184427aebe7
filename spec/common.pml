/* What every model shares: switches, properties, witnesses, sets and logs. */

/* Each model lists its rules as an mtype. -DOFF=rule switches one off. */
#ifndef OFF
#define OFF 0
#endif
#define ON(rule) (OFF != rule)

/* The defaults of bounds that several models have. */
#define ALL (ONLY(NODES) - 1)
#ifndef CANDIDATES
#define CANDIDATES ALL
#endif
#ifndef FRAIL
#define FRAIL ALL
#endif
#ifndef WRITES
#define WRITES 0
#endif
#ifndef LOSSES
#define LOSSES 0
#endif
#ifndef FORKS
#define FORKS 0
#endif

/*
 * A property is a hidden variable that starts true, so that a failed assertion gives
 * its name. -DWATCH=property lets all the others fail.
 */
#ifdef WATCH
#define CHECK(property, holds) property = (holds); assert(WATCH)
#else
#define CHECK(property, holds) property = (holds); assert(property)
#endif

/* A witness prints its name the first time that a search gets to it. */
#define REACHED(name) c_code { static int seen; if (!seen) printf("reached: %s\n", #name); seen = 1; }
#define WITNESS(name, when) if :: when -> REACHED(name) :: else fi

#define IF(when, effect) if :: when -> effect :: else fi
#define MAX(a, b) ((a) > (b) -> (a) : (b))

/* A set of nodes, or of entries, is the bits of a byte. Nodes are numbered from 0. */
#define ONLY(i) (1 << (i))
#define HAS(set, i) ((set) >> (i) & 1)
#define ADD(set, i) set = set | ONLY(i)
#define REMOVE(set, i) set = set & ~ONLY(i)

/* There are at most five nodes. */
hidden byte sizes[32] = {0,1,1,2,1,2,2,3,1,2,2,3,2,3,3,4,1,2,2,3,2,3,3,4,2,3,3,4,3,4,4,5};
#define SIZE(nodes) sizes[nodes]
#define QUORUM(nodes) (SIZE(nodes) / 2 + 1)
#define MAJORITY(some, nodes) (SIZE((some) & (nodes)) >= QUORUM(nodes))
#define NODE(P, n) (n < NODES && P(n))
#define THOSE(P) (NODE(P, 0) | NODE(P, 1) << 1 | NODE(P, 2) << 2 | NODE(P, 3) << 3 | NODE(P, 4) << 4)

/* These set x to any node, or any entry, for which P holds. They block if there is none. */
#define PICK_NODE(x, P) if \
	:: NODE(P, 0) -> x = 0 :: NODE(P, 1) -> x = 1 :: NODE(P, 2) -> x = 2 \
	:: NODE(P, 3) -> x = 3 :: NODE(P, 4) -> x = 4 fi
#define ENTRY(P, e) (e <= entries && P(e))
#define PICK_ENTRY(x, P) if \
	:: ENTRY(P, 1) -> x = 1 :: ENTRY(P, 2) -> x = 2 :: ENTRY(P, 3) -> x = 3 :: ENTRY(P, 4) -> x = 4 \
	:: ENTRY(P, 5) -> x = 5 :: ENTRY(P, 6) -> x = 6 :: ENTRY(P, 7) -> x = 7 fi

/*
 * An entry is accepted only on top of the very one that it was ordered after. So all
 * logs together are a tree, and a log is named by its last entry. Entries are numbered
 * as they are ordered, up to ENTRIES, which is at most 7. Entry 0 is the empty log.
 *
 * Every model starts with entry 1, of ballot 1, decided.
 */
byte entries = 1;
byte path[8] = {1, 3, 0}; /* the entry and all before it */
byte parent[8];
byte instance[8] = {0, 1, 0};
byte ballot[8] = {0, 1, 0};
byte ends = 2; /* the last entry of each ballot */

#define ROOM (entries < ENTRIES)
#define HOLDS(log, e) HAS(path[log], e)
#define AFTER(a, b) (ballot[a] > ballot[b] || ballot[a] == ballot[b] && a > b)

/* Hidden variables are no part of the state, so each is of use only within one d_step. */
hidden byte i, j, next;

/* grow adds an entry of ballot b to a log. */
inline grow(log, b) {
	entries++;
	parent[entries] = log;
	path[entries] = path[log] | ONLY(entries);
	instance[entries] = instance[log] + 1;
	ballot[entries] = b;
	IF(ballot[log] == b, REMOVE(ends, log));
	ADD(ends, entries);
	log = entries
}

/* first_missing sets next to the first entry of theirs that log lacks. */
inline first_missing(log, theirs) {
	next = theirs;
	do
	:: !HOLDS(log, parent[next]) -> next = parent[next]
	:: else -> break
	od;
	skip
}
