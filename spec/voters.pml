/*
 * Changes of acceptors, with stale topologies, changes of course and lost disks.
 *
 * The ring is a sync ring: where it would have to start a new history, it stops.
 * An election is one step and every write is synced at once; rebuild.pml takes those apart.
 *
 * Bounds:
 *   NODES, ENTRIES
 *   PLAN       the sets of acceptors that the operator applies in turn, starting with the first
 *   CHANGES    how many follow the first
 *   ELECTIONS  after the first, which node 0 has won
 *   WRITES     entries besides a ballot's first and those that set the voters
 *   LOSSES     disks lost
 *   CANDIDATES the nodes that may campaign
 *   FRAIL      the nodes that may lose a disk
 *   LATE       the first acceptors that have yet to hear of the ring
 */
#include "common.pml"

#ifndef OF_INTEREST /* a model that includes this one may end a run early */
#define OF_INTEREST true
#endif
#ifndef LATE
#define LATE 0
#endif

mtype = {
	fence, fence_rollback, one_at_a_time, established, newcomer_revision,
	guessed_voters, role_end_forgets, half_may_be_majority, grant_revision
};

/*
 * agreement: a decided entry is in the log of every later coordinator.
 * as_published: the decided voters are acceptors in the topology in force, and between
 *   changes they are all of them.
 * durable: between changes, losing a minority of the acceptors' disks loses nothing.
 * voter_keeps_log: no revision makes a decided voter drop its log.
 */
hidden byte agreement = true, as_published = true, durable = true, voter_keeps_log = true;

/* The registry. Each change takes two revisions at most. */
hidden byte plan[CHANGES + 1] = {PLAN};
byte applied, revision;
byte acceptors[2 * CHANGES + 1], former[2 * CHANGES + 1];
byte reported; /* the nodes that have been ready and settled at this revision */
bit led;       /* one of them was the coordinator then */

/* For each entry: the last one up to it that sets the voters, what that sets, and the votes. */
byte setter[8], ids[8], fenced_at[8], votes[8];

/*
 * The last entry for which the votes suffice. A member may know that as soon as it holds
 * the entry. Knowing less only ever makes it wait, so that needs no state of its own.
 */
byte decided = 1;

/* The members. A ballot is the number of its first entry. */
byte promise[NODES], last[NODES], rev[NODES];
byte leading, forgot, lost;
byte answered[NODES], target[NODES], unanimous;
byte elections, writes, losses;

#define WANTED(n) acceptors[rev[n]]
#define CHANGING(n) (former[rev[n]] != 0)
#define OLD_AND_NEW(n) (acceptors[rev[n]] | former[rev[n]])
#define ACCEPTOR(n) HAS(OLD_AND_NEW(n), n)
#define REMEMBERS(n) (ACCEPTOR(n) && !HAS(forgot, n))
#define VOTERS(n) (last[n] != 0 -> ids[last[n]] : (CHANGING(n) -> former[rev[n]] : WANTED(n)))
#define VOTERS_KNOWN(n) (last[n] != 0 || !CHANGING(n) || !ON(guessed_voters))
#define VOTERS_DECIDED(n) HOLDS(decided, setter[last[n]])
#define ESTABLISHED(n) (HAS(leading, n) && HOLDS(decided, promise[n]))
#define FENCED(n) (!CHANGING(n) || fenced_at[last[n]] >= rev[n] || !ON(fence_rollback))
#define SETTLED(n) (last[n] != 0 && VOTERS_DECIDED(n) && ids[last[n]] == WANTED(n) && FENCED(n))

#define READY(n) (REMEMBERS(n) && last[n] != 0)

/* The operator believes only reports of the revision in force, but they may be long out of date. */
#define RING_SETTLED (led && MAJORITY(reported, acceptors[revision]))
#define REPORTS_WANTED ((applied < CHANGES || former[revision] != 0) && !RING_SETTLED)

inline follow(n, b) {
	IF(b > promise[n], promise[n] = b; REMOVE(leading, n); target[n] = 0; REMOVE(unanimous, n))
}

inline discard(n) {
	last[n] = 0;
	ADD(forgot, n);
	REMOVE(leading, n);
	answered[n] = 0;
	target[n] = 0;
	REMOVE(unanimous, n)
}

inline order(n) {
	grow(last[n], promise[n]);
	setter[entries] = setter[parent[entries]];
	ids[entries] = ids[parent[entries]];
	fenced_at[entries] = fenced_at[parent[entries]]
}

inline order_voters(n, set) {
	order(n);
	setter[entries] = entries;
	ids[entries] = set;
	fenced_at[entries] = MAX(fenced_at[entries], rev[n])
}

/* vote has n vote for its log. Any member may count the votes, by the voters at the end of its own log, j. */
inline vote(n) {
	if
	:: REMEMBERS(n) && ballot[last[n]] == promise[n] && !HOLDS(decided, last[n]) && !HAS(votes[last[n]], n) ->
		for (i : promise[n] .. last[n]) {
			IF(ballot[i] == promise[n], ADD(votes[i], n));
			for (j : i .. entries) {
				if
				:: ballot[i] == promise[n] && ballot[j] == promise[n] && !HOLDS(decided, i) && MAJORITY(votes[i], ids[j]) ->
					CHECK(agreement, HOLDS(i, decided));
					decided = i
				:: else
				fi
			}
		}
		for (i : 1 .. entries) {
			IF(HOLDS(decided, i), votes[i] = 0);
			CHECK(agreement, ballot[i] <= ballot[decided] || HOLDS(i, decided))
		}
	:: else
	fi
}

#define KEEPS_ALL(n) HOLDS(last[n], decided)

/* report_and_check follows every step. */
inline report_and_check() {
	for (i : 0 .. NODES - 1) {
		if
		:: REPORTS_WANTED && rev[i] == revision && HAS(acceptors[revision], i) && READY(i) && SETTLED(i) ->
			ADD(reported, i);
			led = led || HAS(leading, i)
		:: else
		fi
	}
	IF(RING_SETTLED, reported = acceptors[revision]);
	CHECK(as_published, (former[revision] == 0 -> ids[decided] == acceptors[revision] :
		(ids[decided] & ~(acceptors[revision] | former[revision])) == 0));
	CHECK(durable, former[revision] != 0 || MAJORITY(lost, acceptors[revision]) || THOSE(KEEPS_ALL) != 0)
}

inline publish(wanted, old) {
	acceptors[revision + 1] = wanted;
	former[revision + 1] = old;
	revision++;
	reported = 0;
	led = false;
	printf("revision %d: acceptors %d, former %d\n", revision, acceptors[revision], former[revision])
}

proctype operator() {
	do
	:: d_step {
		applied < CHANGES && (former[revision] != 0 || RING_SETTLED) ->
		applied++;
		publish(plan[applied], former[revision] | acceptors[revision])
	}
	:: d_step {
		former[revision] != 0 && RING_SETTLED ->
		publish(acceptors[revision], 0);
		WITNESS(change_complete, acceptors[revision] != plan[0]);
		WITNESS(rollback_complete, acceptors[revision] == plan[0]);
		WITNESS(complete_after_loss, lost & acceptors[revision]);
		report_and_check()
	}
	od
}

/* The candidate asks the acceptors that its own topology names. */
#define GRANTS(n) (HAS(OLD_AND_NEW(me), n) && ACCEPTOR(n) && !AFTER(last[n], last[me]))
#define REMEMBERING (THOSE(GRANTS) & VOTERS(me) & ~forgot)
#define NEWER(n) (HAS(OLD_AND_NEW(me), n) && rev[n] > rev[me] && ON(grant_revision))
#define MAY_CAMPAIGN (elections < ELECTIONS && ROOM && ACCEPTOR(me) && HAS(CANDIDATES, me))
#define MAY_HAVE_LOST (!VOTERS_KNOWN(me) || (VOTERS(me) & ~OLD_AND_NEW(me)) != 0 || \
	((CHANGING(me) || VOTERS(me) != WANTED(me)) && ON(half_may_be_majority) -> \
		!MAJORITY(~forgot, VOTERS(me)) : MAJORITY(forgot, VOTERS(me))))
#define SPARE(n) (n != me && HAS(set, n))

#define MAY_ORDER_VOTERS (ROOM && HAS(leading, me) && !HAS(forgot, me) && \
	(ESTABLISHED(me) || !ON(established)) && \
	(VOTERS_DECIDED(me) || !ON(one_at_a_time)) && \
	(rev[me] >= fenced_at[last[me]] || !ON(fence)))
#define MAY_GO(n) (n != me && HAS(ids[last[me]] & ~WANTED(me), n) && SIZE(ids[last[me]]) > SIZE(WANTED(me)))
#define MAY_COME(n) (HAS(WANTED(me) & ~ids[last[me]], n) && (ACCEPTOR(n) || rev[n] >= rev[me]))
#define MAY_MOVE(n) (MAY_GO(n) || MAY_COME(n))

/* Phase 2A stays on its way for ever. So the log of any ballot can be had, one entry at a time. */
#define OFFERED(e) (ACCEPTOR(me) && HAS(ends, e) && ballot[e] >= promise[me] && !HOLDS(last[me], e))

/* All who can answer a Recall without naming a ballot above that of coordinator x do so at once. */
#define ANSWERS(n) (REMEMBERS(n) && promise[n] <= promise[x])
#define RECALLED(n) (HAS(forgot, me) && ACCEPTOR(me) && HAS(leading & ~forgot, n) && promise[n] >= promise[me])

/*
 * Taking up a revision can be put off until it makes a difference: to the member's role,
 * to a report, or to what it may do as a candidate or coordinator.
 */
#define MATTERS(r) (HAS(acceptors[r] | former[r], me) != ACCEPTOR(me) || \
	r == revision && REPORTS_WANTED && READY(me) && ids[last[me]] == acceptors[r] || \
	ROOM && HAS(leading, me) || MAY_CAMPAIGN)
#define LATER(r) (r > rev[me] && r <= revision && MATTERS(r))

proctype member(byte me) provided (OF_INTEREST) {
	byte x, set;
	do
	:: atomic {
		if
		:: /* It takes up any later revision, or never does. */
			if
			:: LATER(1) -> x = 1 :: LATER(2) -> x = 2 :: LATER(3) -> x = 3
			:: LATER(4) -> x = 4 :: LATER(5) -> x = 5 :: LATER(6) -> x = 6
			fi;
			d_step {
				printf("node %d takes up revision %d\n", me, x);
				set = ACCEPTOR(me);
				rev[me] = x;
				if
				:: set && !ACCEPTOR(me) ->
					CHECK(voter_keeps_log, !HAS(ids[decided], me));
					discard(me);
					IF(!ON(role_end_forgets), REMOVE(forgot, me))
				:: else
				fi
			}

		:: /* It campaigns, with a majority of the voters that remember or with every acceptor. */
			if
			:: MAY_CAMPAIGN && !HAS(forgot, me) && VOTERS_KNOWN(me) && MAJORITY(REMEMBERING, VOTERS(me)) ->
				set = REMEMBERING;
				do
				:: SIZE(set) > QUORUM(VOTERS(me)) -> PICK_NODE(x, SPARE); REMOVE(set, x)
				:: else -> break
				od;
				ADD(set, me)
			:: MAY_CAMPAIGN && (forgot & OLD_AND_NEW(me)) != 0 && THOSE(GRANTS) == OLD_AND_NEW(me) &&
			   THOSE(NEWER) == 0 && fenced_at[last[me]] <= rev[me] && !MAY_HAVE_LOST ->
				set = OLD_AND_NEW(me)
			fi;
			d_step {
				printf("node %d wins ballot %d with nodes %d\n", me, entries + 1, set);
				WITNESS(stale_coordinator, rev[me] < fenced_at[last[me]]);
				WITNESS(unanimous_election, set & forgot);
				WITNESS(late_acceptor_counts, set & LATE && lost != 0 && CHANGING(me));
				elections++;
				for (i : 0 .. NODES - 1) {
					if
					:: HAS(set, i) ->
						follow(i, entries + 1);
						IF(HAS(forgot, i), target[i] = instance[last[me]] + 1; ADD(unanimous, i))
					:: else
					fi
				}
				ADD(leading, me);
				set = VOTERS(me);
				if
				:: last[me] == 0 -> order_voters(me, set)
				:: else -> order(me)
				fi;
				CHECK(agreement, HOLDS(entries, decided))
			}

		:: /* As coordinator, it moves the voters one step, or raises the fence. */
			MAY_ORDER_VOTERS && (THOSE(MAY_MOVE) != 0 || ids[last[me]] == WANTED(me) && !FENCED(me)) ->
			if
			:: PICK_NODE(x, MAY_MOVE); set = ids[last[me]] ^ ONLY(x)
			:: ids[last[me]] == WANTED(me) -> set = WANTED(me)
			fi;
			d_step {
				/* A newcomer has taken up the coordinator's revision, and may have moved on since. */
				IF(set > ids[last[me]] && ON(newcomer_revision), rev[x] = MAX(rev[x], rev[me]));
				order_voters(me, set);
				printf("node %d orders entry %d: voters %d, fence %d\n", me, entries, set, fenced_at[entries])
			}

		:: d_step {
			writes < WRITES && ROOM && HAS(leading, me) ->
			writes++;
			order(me);
			printf("node %d orders entry %d\n", me, entries)
		}

		:: /* It accepts an entry from a coordinator's log, or fetches a decided one. */
			if
			:: ACCEPTOR(me) && !HOLDS(last[me], decided) -> x = decided
			:: PICK_ENTRY(x, OFFERED); set = ballot[x]
			fi;
			d_step {
				first_missing(last[me], x);
				set = MAX(set, ballot[next]);
				follow(me, set);
				last[me] = next;
				printf("node %d accepts entry %d in ballot %d\n", me, next, promise[me])
			}

		:: d_step {
			losses < LOSSES && HAS(FRAIL, me) ->
			printf("node %d loses its disk\n", me);
			losses++;
			ADD(lost, me);
			discard(me);
			promise[me] = 0
		}

		:: PICK_NODE(x, RECALLED);
			d_step {
				answered[me] = answered[me] | THOSE(ANSWERS);
				printf("node %d hears from nodes %d of ballot %d\n", me, answered[me], promise[x]);
				follow(me, promise[x]);
				IF(target[me] == 0, target[me] = instance[last[x]])
			}

		:: d_step {
			target[me] != 0 && instance[last[me]] >= target[me] && ballot[last[me]] == promise[me] &&
			(HAS(unanimous, me) || VOTERS_DECIDED(me) && MAJORITY(answered[me], ids[last[me]])) ->
			printf("node %d has rebuilt\n", me);
			WITNESS(rebuilt_during_change, CHANGING(me) && !HAS(unanimous, me));
			REMOVE(forgot, me);
			REMOVE(unanimous, me);
			answered[me] = 0;
			target[me] = 0
		}
		fi;
		d_step {
			x = 0;
			set = 0;
			vote(me);
			report_and_check()
		}
	}
	od
}

init {
	byte n;
	atomic {
		d_step {
			acceptors[0] = plan[0];
			setter[1] = 1;
			ids[1] = plan[0];
			leading = ONLY(0);
			for (i : 0 .. NODES - 1) { IF(HAS(plan[0] & ~LATE, i), promise[i] = 1; last[i] = 1) }
			report_and_check()
		}
		for (n : 0 .. NODES - 1) { run member(n) }
		run operator()
	}
}
