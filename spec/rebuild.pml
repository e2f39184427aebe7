/*
 * Phase 1 message by message, with crashes before a sync, lost disks and rebuilds.
 * All nodes are voters, and stay so.
 *
 * Bounds:
 *   NODES, ENTRIES
 *   CAMPAIGNS   that reach Phase 1, after the first, which node 0 has won
 *   WRITES      entries besides a ballot's first
 *   CRASHES     restarts that drop what is not yet synced
 *   LOSSES      disks lost, or logs dropped by a running acceptor
 *   CANDIDATES  the nodes that may campaign
 *   FRAIL       the nodes that may crash or lose
 *   FORKS       if 1, the ring may start a new history
 */
#include "common.pml"

#ifndef CRASHES
#define CRASHES 0
#endif

mtype = {
	covers, sync_promise, sync_vote, forgot_abstains, forgot_no_quorum, recall_majority, recall_ticket,
	rebuild_target, restart_ticket, forget_ticket, forget_campaign, loss_forks
};

/*
 * agreement: a decided entry is in the log of every later coordinator of its history.
 * one_log: no ballot is won twice.
 */
hidden byte agreement = true, one_log = true;

byte history[8], votes[8];
byte decided = 1; /* the last entry for which the votes suffice */

/* What each acceptor has in memory, and on disk. */
byte promise[NODES], last[NODES], forgot;
byte synced_promise[NODES], synced_last[NODES], synced_forgot;
byte leading, answered[NODES], target[NODES], unanimous;
byte has_forgotten; /* at any time */

typedef Campaign {
	byte candidate;
	byte number;  /* its ballot */
	byte end;     /* of the candidate's log */
	byte invited; /* those for whom a Phase 1A with their present ticket is on its way */
	byte owed;    /* those who have promised, and answer once they have synced */
	byte awaited;
	bit fork;
	bit live      /* the candidate has not given it up */
};
Campaign campaign[CAMPAIGNS];
byte campaigns, writes, crashes, losses;
byte taken[CAMPAIGNS + 2]; /* for each ballot, 1 + the node whose it is */

#define K campaign[j]
#define EACH_CAMPAIGN for (j : 0 .. CAMPAIGNS - 1)

inline end_campaign(n) { EACH_CAMPAIGN { IF(K.candidate == n, K.live = false) } skip }
inline change_ticket(n) { EACH_CAMPAIGN { REMOVE(K.invited, n) } skip }
inline end_rebuild(n) { answered[n] = 0; target[n] = 0; REMOVE(unanimous, n) }

inline follow(n, b) {
	if
	:: b > promise[n] ->
		promise[n] = b;
		REMOVE(leading, n);
		end_campaign(n);
		target[n] = 0;
		REMOVE(unanimous, n)
	:: else
	fi
}

inline sync(n) {
	synced_promise[n] = promise[n];
	synced_last[n] = last[n];
	synced_forgot = synced_forgot & ~ONLY(n) | forgot & ONLY(n);
	EACH_CAMPAIGN { IF(HAS(K.owed, n), REMOVE(K.owed, n); REMOVE(K.awaited, n)) }
	skip
}

inline restart(n) {
	promise[n] = synced_promise[n];
	last[n] = synced_last[n];
	forgot = forgot & ~ONLY(n) | synced_forgot & ONLY(n);
	REMOVE(leading, n);
	end_rebuild(n);
	end_campaign(n);
	IF(ON(restart_ticket), change_ticket(n));
	EACH_CAMPAIGN { REMOVE(K.owed, n) }
	skip
}

inline forget(n) {
	ADD(forgot, n);
	ADD(has_forgotten, n);
	end_rebuild(n);
	IF(ON(forget_ticket), change_ticket(n));
	IF(ON(forget_campaign), end_campaign(n))
}

/* on_phase1a has n promise to campaign k. */
inline on_phase1a(n, k) {
	follow(n, campaign[k].number);
	IF(HAS(forgot, n), target[n] = instance[campaign[k].end] + 1; ADD(unanimous, n));
	REMOVE(campaign[k].invited, n);
	if
	:: ON(sync_promise) -> ADD(campaign[k].owed, n)
	:: else -> REMOVE(campaign[k].awaited, n)
	fi
}

#define STORED(n) (ON(sync_vote) -> synced_last[n] : last[n])
#define SAME_RING(log, e) (HOLDS(log, e) || history[log] > history[e])

inline vote(n) {
	if
	:: (!HAS(forgot | synced_forgot, n) || !ON(forgot_abstains)) && ballot[STORED(n)] == promise[n] && HOLDS(last[n], STORED(n)) ->
		for (i : 1 .. STORED(n)) {
			if
			:: ballot[i] == promise[n] && !HOLDS(decided, i) ->
				ADD(votes[i], n);
				if
				:: MAJORITY(votes[i], ALL) ->
					CHECK(agreement, SAME_RING(i, decided));
					WITNESS(history_drops_decided_entry, !HOLDS(i, decided));
					WITNESS(rebuilt_vote_decides, HAS(has_forgotten, n));
					WITNESS(later_ballot_decides, ballot[i] > 1);
					decided = i
				:: else
				fi
			:: else
			fi
		}
	:: else
	fi
}

#define UNSYNCED(n) (promise[n] != synced_promise[n] || last[n] != synced_last[n] || HAS(forgot ^ synced_forgot, n))
#define MAY_CRASH(n) (crashes < CRASHES && HAS(FRAIL, n))
#define MAY_LOSE(n) (losses < LOSSES && HAS(FRAIL, n))

/*
 * Grants are not messages here. One may be of any age, so the ballot is any above the
 * candidate's own, and whoever has ever forgotten may have said so. One that says
 * "remembers" is of use only while its ticket lasts, and so only while that is true.
 */
#define MAY_CAMPAIGN (campaigns < CAMPAIGNS && HAS(CANDIDATES, me) && !HAS(leading, me))
#define REMEMBERING (ON(forgot_no_quorum) -> ALL & ~forgot : ALL)
#define FREE(b) (b <= CAMPAIGNS + 1 && b > promise[me] && (taken[b] == 0 || taken[b] == me + 1))
#define SPARE(n) (n != me && HAS(set, n))

#define INVITES(k) (k < campaigns && HAS(campaign[k].invited, me) && campaign[k].number > promise[me] && \
	(!AFTER(last[me], campaign[k].end) || !ON(covers)))
#define WON(k) (k < campaigns && campaign[k].live && campaign[k].candidate == me && campaign[k].awaited == 0 && ROOM)
#define PICK_CAMPAIGN(x, P) if :: P(0) -> x = 0 :: P(1) -> x = 1 :: P(2) -> x = 2 fi

#define OFFERED(e) (HAS(ends, e) && ballot[e] >= promise[me] && !HOLDS(last[me], e))
#define HAS_DECIDED(n) HOLDS(last[n], decided)
#define ANSWERS(n) (HAS(forgot, me) && !HAS(forgot, n) && \
	(!HAS(answered[me], n) || promise[n] > promise[me] || HAS(leading, n) && target[me] == 0))

proctype acceptor(byte me) {
	byte x, set;
	bit fork, refuses;
	do
	:: atomic {
		if
		:: /* It starts Phase 1, with a majority that remembers or with every acceptor. */
			if
			:: MAY_CAMPAIGN && HAS(REMEMBERING, me) && MAJORITY(REMEMBERING, ALL) ->
				set = REMEMBERING;
				do
				:: SIZE(set) > QUORUM(ALL) -> PICK_NODE(x, SPARE); REMOVE(set, x)
				:: else -> break
				od
			:: MAY_CAMPAIGN && (HAS(forgot, me) || !MAJORITY(~has_forgotten, ALL)) && (!MAJORITY(forgot, ALL) || !ON(loss_forks)) ->
				set = ALL;
				/* If a Recall has changed its own ticket, it refuses itself, and may use the ballot again. */
				if
				:: !HAS(forgot, me) -> refuses = true
				:: true
				fi
			:: MAY_CAMPAIGN && FORKS && MAJORITY(has_forgotten, ALL) ->
				set = ALL;
				fork = true
			fi;
			if
			:: !fork && FREE(2) -> x = 2
			:: !fork && FREE(3) -> x = 3
			:: !fork && FREE(4) -> x = 4
			:: fork -> /* the clock puts it above every earlier ballot */
				x = CAMPAIGNS + 1;
				do
				:: x > 2 && taken[x] == 0 && taken[x - 1] == 0 -> x--
				:: else -> break
				od;
				IF(taken[x] != 0, x = 0)
			:: else -> x = 0
			fi;
			d_step {
				if
				:: x != 0 ->
					printf("node %d starts Phase 1 of ballot %d with nodes %d; new history: %d\n", me, x, set, fork);
					taken[x] = (fork -> NODES : me) + 1;
					campaign[campaigns].candidate = me;
					campaign[campaigns].number = x;
					campaign[campaigns].end = last[me];
					campaign[campaigns].invited = set;
					campaign[campaigns].awaited = set;
					campaign[campaigns].fork = fork;
					if
					:: refuses -> REMOVE(campaign[campaigns].invited, me)
					:: else -> on_phase1a(me, campaigns); campaign[campaigns].live = true
					fi;
					campaigns++
				:: else
				fi
			}

		:: PICK_CAMPAIGN(x, INVITES);
			d_step {
				printf("node %d promises ballot %d\n", me, campaign[x].number);
				on_phase1a(me, x)
			}

		:: /* The last Phase 1B arrives. */
			PICK_CAMPAIGN(x, WON);
			d_step {
				for (i : 1 .. entries) { CHECK(one_log, ballot[i] != promise[me]) }
				WITNESS(forgetful_coordinator, HAS(forgot, me));
				grow(last[me], promise[me]);
				history[entries] = (campaign[x].fork -> promise[me] : history[parent[entries]]);
				campaign[x].live = false;
				ADD(leading, me);
				printf("node %d takes over, and orders entry %d after %d\n", me, entries, parent[entries])
			}

		:: d_step {
			writes < WRITES && ROOM && HAS(leading, me) ->
			writes++;
			grow(last[me], promise[me]);
			history[entries] = history[parent[entries]];
			printf("node %d orders entry %d\n", me, entries)
		}

		:: /* It accepts an entry from a coordinator's log, or fetches a decided one. */
			if
			:: !HOLDS(last[me], decided) && !HAS(leading, me) && THOSE(HAS_DECIDED) != 0 -> x = decided
			:: PICK_ENTRY(x, OFFERED); set = ballot[x]
			fi;
			d_step {
				first_missing(last[me], x);
				set = MAX(set, ballot[next]);
				follow(me, set);
				IF(history[next] < history[last[me]], forget(me));
				last[me] = next;
				printf("node %d accepts entry %d in ballot %d\n", me, next, promise[me])
			}

		:: d_step {
			UNSYNCED(me) ->
			printf("node %d syncs\n", me);
			sync(me)
		}

		:: d_step {
			MAY_CRASH(me) ->
			printf("node %d crashes\n", me);
			WITNESS(promise_dropped, promise[me] > synced_promise[me]);
			crashes++;
			restart(me)
		}

		:: d_step {
			MAY_LOSE(me) ->
			printf("node %d loses its disk\n", me);
			losses++;
			synced_promise[me] = 0;
			synced_last[me] = 0;
			ADD(synced_forgot, me);
			ADD(has_forgotten, me);
			restart(me)
		}

		:: /* The code does this only on meeting another history. Here it can happen at any time. */
			d_step {
				MAY_LOSE(me) ->
				printf("node %d drops its log, and runs on\n", me);
				losses++;
				last[me] = 0;
				REMOVE(leading, me);
				forget(me)
			}

		:: /* A Recall and its answer. */
			PICK_NODE(x, ANSWERS);
			d_step {
				printf("node %d hears from node %d of ballot %d\n", me, x, promise[x]);
				IF(!HAS(answered[me], x) && ON(recall_ticket), change_ticket(x));
				ADD(answered[me], x);
				follow(me, promise[x]);
				if
				:: target[me] == 0 && promise[x] == promise[me] && HAS(leading, x) ->
					target[me] = (ON(rebuild_target) -> instance[last[x]] : 1)
				:: else
				fi
			}

		:: d_step {
			target[me] != 0 && instance[synced_last[me]] >= target[me] &&
			HOLDS(last[me], synced_last[me]) && ballot[synced_last[me]] == promise[me] &&
			(HAS(unanimous, me) || MAJORITY(answered[me], ALL) || !ON(recall_majority)) ->
			printf("node %d has rebuilt\n", me);
			WITNESS(rebuilt_by_recall, !HAS(unanimous, me));
			WITNESS(rebuilt_by_election, HAS(unanimous, me));
			REMOVE(forgot, me);
			end_rebuild(me)
		}
		fi;
		d_step {
			x = 0;
			set = 0;
			fork = false;
			refuses = false;
			/* Only a crash can tell a slow sync from a slow message. */
			IF(!MAY_CRASH(me), sync(me));
			vote(me);
			for (i : 1 .. entries) {
				IF(HOLDS(decided, i), votes[i] = 0);
				CHECK(agreement, ballot[i] <= ballot[decided] || SAME_RING(i, decided))
			}
			/* What can no longer matter is cleared, so that such states count as one. */
			EACH_CAMPAIGN {
				IF(!K.live, K.candidate = 0; K.owed = 0; K.awaited = 0; K.fork = false);
				IF(K.invited == 0, K.number = 0; K.end = 0)
			}
			skip
		}
	}
	od
}

init {
	byte n;
	atomic {
		leading = ONLY(0);
		for (n : 0 .. NODES - 1) {
			promise[n] = 1;
			last[n] = 1;
			synced_promise[n] = 1;
			synced_last[n] = 1;
			run acceptor(n)
		}
	}
}
