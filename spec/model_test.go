package spec

import (
	"flag"
	"strings"
	"testing"
)

var (
	all    = flag.Bool("all", false, "run every search, not only the quick ones")
	traces = flag.Bool("traces", false, "print the steps to each expected violation")
)

// A search checks one model within some bounds.
type search struct {
	name    string // the model's file, and what the search is about
	bounds  string
	extent  extent
	reaches string            // the witnesses that it must get to
	needs   map[string]string // rules, and the property that must fail without each
}

// An extent says how much of a search is made, and when.
type extent string

const (
	quick   extent = "full, quick" // these run in `make test` too
	full    extent = "full"
	partial extent = "partial"
)

// The bounds are described at the top of each model. A set of nodes is a number with a
// bit for each, so PLAN=7,1,7 goes from three acceptors to the first alone, and back.
var searches = []search{
	{
		"voters/rollback", "NODES=3 ENTRIES=5 PLAN=7,1,7 CHANGES=2 ELECTIONS=2 CANDIDATES=3", quick,
		"change_complete rollback_complete stale_coordinator",
		map[string]string{"fence": "as_published", "fence_rollback": "as_published", "one_at_a_time": "agreement"},
	},
	{
		"voters/long-rollback", "NODES=3 ENTRIES=6 PLAN=7,1,7 CHANGES=2 ELECTIONS=2", full,
		"change_complete rollback_complete stale_coordinator rebuilt_during_change", nil,
	},
	{
		"voters/rollback-and-loss", "NODES=3 ENTRIES=5 PLAN=7,1,7 CHANGES=2 ELECTIONS=2 CANDIDATES=3 LOSSES=1 FRAIL=1", full,
		"rollback_complete complete_after_loss stale_coordinator",
		map[string]string{"fence_rollback": "durable"},
	},
	{
		"voters/any-loss", "NODES=3 ENTRIES=4 PLAN=7,1,7 CHANGES=2 ELECTIONS=1 LOSSES=1", full,
		"complete_after_loss rebuilt_during_change unanimous_election", nil,
	},
	{
		"voters/pair", "NODES=2 ENTRIES=7 PLAN=3,1,3 CHANGES=2 ELECTIONS=2 LOSSES=2", full,
		"complete_after_loss rebuilt_during_change unanimous_election",
		map[string]string{"half_may_be_majority": "agreement", "grant_revision": "agreement", "newcomer_revision": "voter_keeps_log"},
	},
	{
		"voters/return", "NODES=3 ENTRIES=5 PLAN=7,1,3 CHANGES=2 ELECTIONS=1", full,
		"change_complete rebuilt_during_change",
		map[string]string{"role_end_forgets": "agreement"},
	},
	{
		"voters/newcomers", "NODES=3 ENTRIES=5 PLAN=1,7,1 CHANGES=2 ELECTIONS=1", full,
		"change_complete rollback_complete",
		map[string]string{"guessed_voters": "agreement"},
	},
	{
		"voters/rivals", "NODES=4 ENTRIES=5 PLAN=15,7,11 CHANGES=2 ELECTIONS=2 CANDIDATES=3", full,
		"change_complete stale_coordinator",
		map[string]string{"established": "agreement"},
	},
	{
		"voters/late", "NODES=4 ENTRIES=4 PLAN=7,11 CHANGES=1 ELECTIONS=1 LOSSES=1 FRAIL=2 LATE=4", full,
		"late_acceptor_counts complete_after_loss", nil,
	},
	{
		"voters/wide", "NODES=5 ENTRIES=7 PLAN=7,25,7 CHANGES=2 ELECTIONS=2 LOSSES=2", partial,
		"stale_coordinator", nil,
	},
	{
		"rebuild/loss", "NODES=3 ENTRIES=4 CAMPAIGNS=2 WRITES=1 LOSSES=1", quick,
		"rebuilt_by_recall rebuilt_by_election rebuilt_vote_decides forgetful_coordinator",
		map[string]string{"rebuild_target": "agreement", "recall_majority": "agreement", "forget_ticket": "agreement"},
	},
	{
		"rebuild/crashes", "NODES=3 ENTRIES=4 CAMPAIGNS=2 WRITES=1 CRASHES=1", full,
		"promise_dropped later_ballot_decides",
		map[string]string{"covers": "agreement", "sync_promise": "agreement", "sync_vote": "agreement"},
	},
	{
		"rebuild/crash-and-loss", "NODES=3 ENTRIES=3 CAMPAIGNS=1 WRITES=1 LOSSES=1 CRASHES=1", full,
		"promise_dropped rebuilt_by_recall rebuilt_by_election",
		map[string]string{
			"forgot_abstains": "agreement", "forgot_no_quorum": "agreement",
			"restart_ticket": "agreement", "forget_campaign": "agreement",
		},
	},
	{
		"rebuild/five", "NODES=5 ENTRIES=3 CAMPAIGNS=1 WRITES=1 LOSSES=1 CANDIDATES=2", full,
		"rebuilt_by_recall rebuilt_vote_decides later_ballot_decides",
		map[string]string{"recall_ticket": "agreement"},
	},
	{
		"rebuild/fork", "NODES=3 ENTRIES=4 CAMPAIGNS=2 WRITES=1 CANDIDATES=5 LOSSES=2 FRAIL=3 FORKS=1", full,
		"history_drops_decided_entry rebuilt_by_election",
		map[string]string{"loss_forks": "agreement"},
	},
	{
		"rebuild/wide", "NODES=5 ENTRIES=5 CAMPAIGNS=3 WRITES=1 LOSSES=3 CRASHES=1 FORKS=1", partial,
		"rebuilt_vote_decides later_ballot_decides", nil,
	},
	{
		"pages/horizon", "ENTRIES=5 ELECTIONS=2 SKIPS=1 ANSWERS=1", full,
		"page_ends_in_skip skip_outlives_coordinator deposed_coordinator_answers",
		map[string]string{
			"skip_below_horizon": "no_gap", "start_above_horizon": "no_gap", "skip_established": "no_gap",
			"order_above_skip": "no_gap", "skip_waits": "no_gap", "answer_keeps_after": "no_gap",
		},
	},
	{
		"pages/fork", "ENTRIES=4 ELECTIONS=1 FORKS=1 SKIPS=1", quick,
		"page_inherits_undecided page_of_lost_history state_ahead_of_log diverged",
		map[string]string{"state_hides": "no_gap", "heard_hides": "only_decided"},
	},
	{
		"pages/long-fork", "ENTRIES=5 ELECTIONS=1 FORKS=1 SKIPS=1", full,
		"page_inherits_undecided page_of_lost_history state_ahead_of_log diverged",
		map[string]string{"skip_history": "no_gap", "fork_resets_skips": "no_gap", "state_names_fork": "no_panic"},
	},
	{
		"pages/two-forks", "ENTRIES=4 ELECTIONS=0 FORKS=2 SKIPS=1", full,
		"page_inherits_undecided page_of_lost_history state_ahead_of_log diverged", nil,
	},
	{
		"reads/three", "NODES=3 ENTRIES=4 PLAN=7 CHANGES=0 ELECTIONS=2 WRITES=1 LOSSES=1", quick,
		"stale_round one_confirmation_short rebuilt_asker",
		map[string]string{"confirm_remembers": "fresh", "fast_follows": "fresh"},
	},
	{
		"reads/five", "NODES=5 ENTRIES=2 PLAN=31 CHANGES=0 ELECTIONS=1 LOSSES=1", full,
		"stale_coordinator_vouched_for one_confirmation_short rebuilt_asker",
		map[string]string{"confirm_majority": "fresh", "confirm_ballot": "fresh", "fast_quorum": "fresh"},
	},
	{
		"reads/change", "NODES=4 ENTRIES=4 PLAN=7,15 CHANGES=1 ELECTIONS=1 WRITES=1", full,
		"stale_coordinator_vouched_for stale_round_with_other_voters",
		map[string]string{"fast_voter": "fresh", "read_log_end": "fresh"},
	},
	{
		"reads/change-and-loss", "NODES=3 ENTRIES=4 PLAN=7,6 CHANGES=1 ELECTIONS=1 LOSSES=1", full,
		"stale_round_with_other_voters rebuilt_asker",
		map[string]string{"fast_remembers": "fresh"},
	},
	{
		"strict/switch", "SLOTS=4 ELECTIONS=1", quick,
		"follows_earlier_write shown_by_outdated_node",
		map[string]string{"show_waits": "real_time", "outdated_holds": "real_time"},
	},
	{
		"strict/elections", "SLOTS=5 ELECTIONS=2", full,
		"follows_earlier_write follows_across_election shown_by_outdated_node",
		map[string]string{
			"promise_gives_up": "real_time", "promise_below_horizon": "real_time", "log_keeps_switch": "real_time",
			"switch_recorded": "real_time", "switch_passed": "real_time",
		},
	},
}

func (s search) job() job {
	model, _, _ := strings.Cut(s.name, "/")
	return newJob(model, s.bounds)
}

// TestModels checks each model as it is, and then with each rule switched off. The bounds
// are the same, so the switch is the only cause that a violation can have.
func TestModels(t *testing.T) {
	for _, s := range searches {
		if s.extent != quick && !*all {
			continue
		}
		t.Run(s.name+"/holds", func(t *testing.T) {
			t.Parallel()
			j := s.job()
			j.optimise, j.partial = true, s.extent == partial
			r := j.run(t)
			if err := r.passed(); err != nil {
				t.Fatal(err)
			}
			for witness := range strings.FieldsSeq(s.reaches) {
				if !r.reached(witness) {
					t.Errorf("the search never reached %s", witness)
				}
			}
			t.Logf("%s states (%s), in %.1f s of CPU", r.states(), s.extent, r.cpu.Seconds())
		})
		for rule, property := range s.needs {
			t.Run(s.name+"/without_"+rule, func(t *testing.T) {
				t.Parallel()
				j := s.job()
				j.defines = append(j.defines, "OFF="+rule, "WATCH="+property)
				r := j.run(t)
				if r.violated() != property {
					t.Fatalf("want a violation of %s, got:\n%s%s", property, r.output, r.trace)
				}
				t.Logf("%s fails after %s states, in %.1f s of CPU", property, r.states(), r.cpu.Seconds())
				if *traces {
					t.Log("\n" + r.trace)
				}
			})
		}
	}
}
