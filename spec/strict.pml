/*
 * Strict order between two rings, from a switch on.
 *
 * A ring is reduced to what pages.pml shows of it: a new coordinator starts above the decided
 * horizon, and a deposed one decides nothing, but may still answer. A clock may jump by any
 * amount. Any node may hear of any promise, and there is always a node, and may be a
 * coordinator, that has missed the switch. One batch, which may be any, is followed.
 *
 * Bounds:
 *   SLOTS      the highest that an entry may have
 *   ELECTIONS  in both rings together
 */
#include "common.pml"

/* How far beyond its slot an entry sets the horizon. */
#define SPAN 2

mtype = { show_waits, promise_gives_up, promise_below_horizon, outdated_holds, log_keeps_switch, switch_recorded, switch_passed };

/*
 * real_time: once the switch has ended, no batch is ordered before one that has been shown,
 *   even if that was shown before the switch.
 */
hidden byte real_time = true;

/* Each ring. Of two entries with one slot, that of ring 0 comes first. */
byte floor[2];           /* the last slot that its coordinator has used or given up */
byte horizon[2] = SPAN;
byte deposed[2];         /* the horizon that an earlier coordinator knows of */
byte promised[2];        /* the furthest promise that has been sent */
byte switched[2];        /* the slot of its first entry that names the switch */
bool names[2];           /* its last entry names the switch */
bool informed[2];        /* its coordinator has the revision of the switch */
byte elections;
bool published, ended;

/* The batch that is followed. */
bool own, batch_names, shown;
byte batch;

#define OTHER(r) (1 - (r))
/* The last slot of the other ring that comes before a slot of ring r. */
#define THROUGH(r, slot) ((slot) - OTHER(r))

inline order(r, slot) {
	floor[r] = slot;
	horizon[r] = MAX(horizon[r], floor[r] + SPAN);
	names[r] = informed[r] || names[r] && ON(log_keeps_switch);
	IF(names[r] && switched[r] == 0, switched[r] = floor[r])
}

inline order_batch(r, slot) {
	order(r, slot);
	printf("ring %d orders a batch at slot %d\n", r, floor[r]);
	if
	:: ended && shown && own != r ->
		CHECK(real_time, floor[r] > THROUGH(own, batch));
		WITNESS(follows_earlier_write, !batch_names);
		WITNESS(follows_across_election, batch_names && deposed[r] != 0)
	:: else
	fi
}

proctype ring(bit r) {
	byte to;
end:	do
	:: atomic {
		floor[r] < SLOTS ->
		select(to : floor[r] + 1 .. SLOTS);
		if
		:: d_step { order_batch(r, to) }
		:: d_step {
			batch == 0 ->
			order_batch(r, to);
			printf("that batch is followed\n");
			batch = to; own = r; batch_names = names[r]
		}
		:: d_step {
			printf("ring %d promises slot %d, or its horizon\n", r, to);
			to = (to > horizon[r] -> horizon[r] : to);
			IF(ON(promise_gives_up), floor[r] = to);
			promised[r] = MAX(promised[r], to)
		}
		:: d_step {
			deposed[r] != 0 && (to <= deposed[r] || !ON(promise_below_horizon)) ->
			printf("a deposed coordinator of ring %d promises slot %d\n", r, to);
			promised[r] = MAX(promised[r], to)
		}
		fi;
		to = 0
	}
	:: d_step { promised[r] < floor[r] -> printf("ring %d promises what it has used\n", r); promised[r] = floor[r] }
	:: d_step { published && !informed[r] -> printf("ring %d hears of the switch\n", r); informed[r] = true }
	:: d_step {
		elections < ELECTIONS && horizon[r] < SLOTS ->
		printf("ring %d elects a coordinator that has not heard of the switch\n", r);
		elections++;
		deposed[r] = horizon[r];
		informed[r] = false;
		order(r, horizon[r] + 1)
	}
	od
}

#define PASSED(r) (promised[OTHER(r)] >= THROUGH(r, switched[r]))
#define SWITCHED(r) (switched[r] == 0 -> !ON(switch_recorded) : PASSED(r) || !ON(switch_passed))

proctype nodes() {
end:	do
	:: d_step { !published -> printf("the switch is published\n"); published = true }
	:: d_step { published && !ended && SWITCHED(0) && SWITCHED(1) -> printf("the switch ends\n"); ended = true }
	:: d_step {
		batch != 0 && !shown && published && (promised[OTHER(own)] >= THROUGH(own, batch) || !ON(show_waits)) ->
		printf("a node that knows of the switch shows the batch\n");
		shown = true
	}
	:: d_step {
		batch != 0 && !shown && (!batch_names || !ON(outdated_holds)) ->
		printf("a node that has missed the switch shows the batch\n");
		WITNESS(shown_by_outdated_node, ended);
		shown = true
	}
	od
}

init {
	atomic {
		run ring(0);
		run ring(1);
		run nodes()
	}
}
