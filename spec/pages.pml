/*
 * What a reader's page may claim: the skip horizon, and new histories.
 *
 * The ring is reduced to what the other models show of it: a coordinator starts with
 * every decided entry of its history, and a new history starts from any log at all.
 * One member is followed in detail. It may get any message that was ever sent, in any
 * order, and fetch from a member that is at any point of any history.
 *
 * Bounds:
 *   ENTRIES
 *   ELECTIONS  after the first, that stay in their history
 *   FORKS      new histories
 *   SKIPS      announced
 *   ANSWERS    to reads, by the fast path
 */
#include "common.pml"

#ifndef ANSWERS
#define ANSWERS 0
#endif

/* How far beyond its slot an entry sets the horizon. */
#define SPAN 3

mtype = {
	skip_below_horizon, start_above_horizon, skip_established, order_above_skip, skip_waits, answer_keeps_after,
	skip_history, fork_resets_skips, heard_hides, state_hides, state_names_fork
};

/*
 * no_gap: a page holds every entry of its history up to the slot that it names, even
 *   those that are decided later. Any entry may be a batch.
 * only_decided: it holds nothing that its history has not decided.
 * no_panic: the assertion in Core.contradicted holds.
 */
hidden byte no_gap = true, only_decided = true, no_panic = true;

/* The ring. A ballot is the number of its first entry, and the first history is 0. */
byte slot[8] = {0, 1, 0};
byte history[8];
byte floor[8] = {0, 1, 0};   /* for each ballot, the last slot that it has used or given up */
byte decided[8] = {1, 0};    /* for each history */
byte chosen = 2;             /* the entries that were decided under their own history */
byte newest;                 /* the latest history */
byte elections, forks, announced, answers;
#define HORIZON(e) (e == 0 -> 0 : slot[e] + SPAN)

typedef Skip { byte name, after, through };
Skip skips[SKIPS + ANSWERS];
#define SENT (announced + answers)

/* The member. */
byte promise, last, learned, heard;
byte fork;      /* the history that its state names */
byte frontier;
byte early;     /* the skips that wait for their instance */
#define HISTORY history[learned]
#define LATEST MAX(heard, fork)
#define BEFORE_FORK (ON(heard_hides) && heard > fork || ON(state_hides) && fork > HISTORY)

inline check_page() {
	if
	:: !BEFORE_FORK ->
		CHECK(only_decided, HOLDS(decided[fork], learned));
		for (i : 1 .. entries) { CHECK(no_gap, !HOLDS(decided[fork], i) || slot[i] > frontier || HOLDS(learned, i)) }
		WITNESS(page_ends_in_skip, frontier > slot[learned]);
		WITNESS(skip_outlives_coordinator, frontier > slot[learned] && ballot[decided[fork]] > ballot[learned]);
		WITNESS(page_inherits_undecided, fork != 0 && !HOLDS(decided[0], parent[fork]) && history[parent[fork]] == 0);
		WITNESS(page_of_lost_history, decided[newest] != 0 && !HOLDS(decided[newest], learned))
	:: else
	fi
}

/* A later coordinator of a history has everything that an earlier ballot can still decide. */
#define KEPT_BY(b, e) (b > entries || ballot[b] != b || b <= ballot[e] || history[b] != history[e] || HOLDS(b, e))
#define DECIDABLE(e) (!HOLDS(decided[history[e]], e) && \
	KEPT_BY(2, e) && KEPT_BY(3, e) && KEPT_BY(4, e) && KEPT_BY(5, e) && KEPT_BY(6, e) && KEPT_BY(7, e))
#define ELECTABLE(e) (elections < ELECTIONS && ROOM && history[e] == newest && HOLDS(e, decided[newest]) && \
	ballot[e] >= ballot[decided[newest]])
#define FORKABLE(e) (forks < FORKS && ROOM)
#define EXTENDABLE(e) (HAS(ends, e) && entries + ELECTIONS - elections + FORKS - forks < ENTRIES)
#define ESTABLISHED(e) (HAS(ends, e) && (HAS(chosen, ballot[e]) || !ON(skip_established)))
#define ANNOUNCES(e) (announced < SKIPS && ESTABLISHED(e))
#define ANSWERING(e) (answers < ANSWERS && announced > 0 && ESTABLISHED(e) && history[e] == skips[SENT - 1].name)

proctype ring() {
	byte x;
	do
	:: atomic {
		if
		:: /* A coordinator orders an entry at once, or when its clock has passed the horizon. */
			PICK_ENTRY(x, EXTENDABLE);
			if
			:: floor[ballot[x]]++
			:: floor[ballot[x]] = MAX(floor[ballot[x]], HORIZON(x)) + 1
			fi;
			d_step {
				j = ballot[x];
				grow(x, j);
				slot[x] = floor[j];
				history[x] = history[parent[x]];
				printf("ballot %d orders entry %d at slot %d\n", j, x, slot[x])
			}

		:: if
			:: PICK_ENTRY(x, ELECTABLE); elections++
			:: if :: FORKABLE(0) -> x = 0 :: PICK_ENTRY(x, FORKABLE) fi; forks++; newest = entries + 1
			fi;
			d_step {
				/* A new history leaves a gap of a minute, but the old one may have run for longer. */
				j = (ON(start_above_horizon) -> HORIZON(x) : slot[x]) + 1;
				grow(x, entries);
				floor[x] = j;
				slot[x] = j;
				history[x] = newest;
				printf("ballot %d of history %d starts after entry %d, at slot %d\n", x, newest, parent[x], j)
			}

		:: PICK_ENTRY(x, DECIDABLE);
			d_step {
				printf("history %d decides entry %d\n", history[x], x);
				decided[history[x]] = x;
				for (i : 1 .. x) { IF(HOLDS(x, i) && ballot[i] == ballot[x], ADD(chosen, i)) }
				skip
			}

		:: /* A coordinator, deposed or not, skips as far as it may. A shorter skip claims less. */
			PICK_ENTRY(x, ANNOUNCES);
			d_step {
				j = x;
				do
				:: !HOLDS(decided[history[x]], j) && ON(skip_below_horizon) -> j = parent[j]
				:: else -> break
				od;
				skips[SENT].name = history[x];
				skips[SENT].after = instance[x];
				skips[SENT].through = HORIZON(j);
				IF(ON(order_above_skip), floor[ballot[x]] = MAX(floor[ballot[x]], HORIZON(j)));
				printf("ballot %d skips through slot %d, after instance %d\n", ballot[x], HORIZON(j), instance[x]);
				announced++
			}

		:: /* It answers a read with the end of its log and the latest skip, which may be a later coordinator's. */
			PICK_ENTRY(x, ANSWERING);
			d_step {
				skips[SENT].name = history[x];
				skips[SENT].after = (ON(answer_keeps_after) -> MAX(instance[x], skips[SENT - 1].after) : instance[x]);
				skips[SENT].through = skips[SENT - 1].through;
				printf("ballot %d answers: through slot %d, after instance %d\n", ballot[x], skips[SENT].through, skips[SENT].after);
				WITNESS(deposed_coordinator_answers, instance[x] < skips[SENT - 1].after);
				answers++
			}
		fi;
		d_step {
			x = 0;
			check_page()
		}
	}
	od
}

inline reset_skips() {
	frontier = slot[learned];
	early = 0
}

inline start_after(base, named) {
	last = base;
	learned = base;
	fork = named;
	reset_skips()
}

/* learn decides the member's log through e, which it holds. */
inline learn(e) {
	do
	:: !HOLDS(learned, e) ->
		first_missing(learned, e);
		learned = next;
		fork = MAX(fork, HISTORY);
		IF(HISTORY != history[parent[learned]] && ON(fork_resets_skips), reset_skips());
		frontier = MAX(frontier, slot[learned])
	:: else -> break
	od;
	skip
}

/* A source that knows an entry to be decided names a history that has decided it. */
#define DECIDED_IN(h) (h <= entries && decided[h] != 0 && HOLDS(decided[h], x))
#define PICK_HISTORY(h) if :: DECIDED_IN(0) -> h = 0 :: PICK_ENTRY(h, DECIDED_IN) fi
#define IS_DECIDED(e) ((path[decided[0]] | path[decided[2]] | path[decided[3]] | path[decided[4]] | \
	path[decided[5]] | path[decided[6]] | path[decided[7]]) >> e & 1)

#define OFFERED(e) (HAS(ends, e) && ballot[e] >= promise && !HOLDS(last, e) && HOLDS(e, learned))
#define DECISION(e) (HAS(chosen, e) && HOLDS(last, e) && !HOLDS(learned, e))
#define FETCHABLE(e) (IS_DECIDED(e) && history[e] >= HISTORY && instance[e] > instance[learned] && \
	(HOLDS(last, parent[e]) || instance[e] == instance[learned] + 1))
#define INSTALLABLE(e) (IS_DECIDED(e) && instance[e] > instance[learned] && !HOLDS(last, e))
#define NEWS(h) (decided[h] != 0 && h > heard)
#define TAKES(k) (k < SENT && !HAS(early, k) && skips[k].through > frontier && \
	(skips[k].name == HISTORY || !ON(skip_history)) && !BEFORE_FORK)

proctype member() {
	byte x, h;
	do
	:: atomic {
		if
		:: PICK_ENTRY(x, OFFERED);
			d_step {
				first_missing(last, x);
				promise = ballot[x];
				last = next;
				printf("the member accepts entry %d\n", last)
			}

		:: /* A Decision names no history. */
			PICK_ENTRY(x, DECISION);
			d_step {
				printf("the member hears that entry %d is decided\n", x);
				learn(x)
			}

		:: PICK_ENTRY(x, FETCHABLE);
			PICK_HISTORY(h);
			d_step {
				printf("the member fetches entry %d from history %d\n", x, h);
				heard = MAX(heard, h);
				promise = MAX(promise, ballot[x]);
				if
				:: HOLDS(last, parent[x]) ->
					IF(!HOLDS(last, x), last = x);
					learn(x)
				:: else ->
					h = MAX(history[x], (ON(state_names_fork) -> LATEST : heard));
					CHECK(no_panic, h > HISTORY);
					REACHED(diverged);
					promise = MAX(promise, h);
					start_after(0, 0)
				fi
			}

		:: /* It is sent a state, to go on with after x. The source may itself be before the fork. */
			PICK_ENTRY(x, INSTALLABLE);
			PICK_HISTORY(h);
			heard = MAX(heard, h);
			if
			:: h = history[x]
			:: h != history[x]
			fi;
			d_step {
				printf("the member installs a state of history %d, after entry %d\n", h, x);
				WITNESS(state_ahead_of_log, h > history[x]);
				promise = MAX(promise, ballot[x]);
				start_after(x, h)
			}

		:: /* A heartbeat names a later history. If the sender is in it, the member may have to start again. */
			PICK_ENTRY(x, NEWS);
			heard = x;
			printf("the member hears of history %d\n", x);
			if
			:: x > HISTORY && instance[x] <= instance[learned] -> d_step { promise = MAX(promise, x); start_after(0, 0) }
			:: true
			fi

		:: if :: TAKES(0) -> x = 0 :: TAKES(1) -> x = 1 :: TAKES(2) -> x = 2 fi;
			printf("the member takes the skip through slot %d\n", skips[x].through);
			ADD(early, x)

		:: /* It restarts. A snapshot is never of entries that the history in its state has not decided. */
			d_step {
				HOLDS(decided[fork], learned) && (heard != 0 || frontier > slot[learned]) ->
				printf("the member restarts\n");
				heard = 0;
				reset_skips()
			}
		fi;
		d_step {
			x = 0;
			h = 0;
			for (i : 0 .. SENT - 1) {
				if
				:: HAS(early, i) && (skips[i].after <= instance[learned] || !ON(skip_waits)) ->
					frontier = MAX(frontier, skips[i].through);
					REMOVE(early, i)
				:: else
				fi
			}
			check_page()
		}
	}
	od
}

init {
	atomic {
		run ring();
		run member()
	}
}
