/*
 * One linearizable read, at any member, of the ring of voters.pml. It has the same bounds.
 *
 * Logs only grow while their coordinators lead, and a new coordinator has every decided
 * entry. So a read can go wrong only if it reaches a coordinator that is stale already
 * when the read begins. The search follows those reads, for as long as it stays so.
 */

mtype = {
	confirm_majority, confirm_ballot, confirm_remembers, read_log_end,
	fast_follows, fast_remembers, fast_quorum, fast_voter
};

/* fresh: the reader waits for every instance that was decided before it began. */
hidden byte fresh = true;

bit reading;
byte coordinator, round; /* the one that the read reaches, and its ballot */

/* A coordinator drops its reads when it steps down. */
#define STILL_LEADS (HAS(leading, coordinator) && promise[coordinator] == round)
#define OF_INTEREST (!reading || STILL_LEADS)

#include "voters.pml"

#define ANYONE(n) true
#define VOUCHES(n, rule) (ACCEPTOR(n) && (!HAS(forgot, n) || !ON(rule)))

/* The least that an established coordinator knows to be decided is its first entry. */
#define POSITION(n) instance[(ON(read_log_end) -> last[n] : promise[n])]
#define STALE(n) (HAS(leading, n) && POSITION(n) < instance[decided])

#define ITS_VOTERS ids[last[coordinator]]
#define FAST (asker != coordinator && VOUCHES(coordinator, fast_remembers) && HAS(ITS_VOTERS, coordinator) && \
	(HAS(ITS_VOTERS, asker) || !ON(fast_voter)) && \
	(follows || !ON(fast_follows)) && \
	(QUORUM(ITS_VOTERS) <= 2 || !ON(fast_quorum)))
#define CONFIRMS(n) (STILL_LEADS && !HAS(confirmed, n) && VOUCHES(n, confirm_remembers) && \
	(promise[n] <= round || !ON(confirm_ballot)))

active proctype reader() {
	byte x, needed, asker, confirmed;
	bit follows;

	/* A Query may be relayed, but then the last to send it is the asker. */
	atomic {
		PICK_NODE(coordinator, STALE);
		PICK_NODE(asker, ANYONE);
		d_step {
			reading = true;
			round = promise[coordinator];
			needed = instance[decided];
			follow(asker, round); /* it has heard a heartbeat */
			follows = VOUCHES(asker, fast_remembers) && promise[asker] == round;
			printf("node %d asks node %d; instance %d is decided\n", asker, coordinator, needed);
			WITNESS(stale_coordinator_vouched_for, follows && asker != coordinator);
			WITNESS(rebuilt_asker, HAS(lost & ~forgot, asker))
		}
	}

	/* The Query arrives, and the coordinator notes the end of its log. */
	d_step {
		STILL_LEADS && ESTABLISHED(coordinator) && POSITION(coordinator) < needed ->
		printf("node %d notes instance %d; it answers at once: %d\n", coordinator, POSITION(coordinator), FAST);
		WITNESS(stale_round, true);
		WITNESS(stale_round_with_other_voters, ITS_VOTERS != ids[decided]);
		CHECK(fresh, !FAST);
		asker = 0;
		follows = false;
		needed = 0
	}

	do
	:: atomic {
		PICK_NODE(x, CONFIRMS);
		d_step {
			printf("node %d confirms\n", x);
			follow(x, round);
			ADD(confirmed, x);
			WITNESS(one_confirmation_short, SIZE(confirmed & ITS_VOTERS) == QUORUM(ITS_VOTERS) - 1);
			x = 0
		}
	}
	:: d_step {
		STILL_LEADS && confirmed != 0 && (MAJORITY(confirmed, ITS_VOTERS) || !ON(confirm_majority)) ->
		printf("node %d answers\n", coordinator);
		CHECK(fresh, false)
	}
	od
}
