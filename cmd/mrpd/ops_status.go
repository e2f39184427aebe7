package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/mrpd/mrpd/client"
)

func newStatusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show rings, replicas, nodes and what is wrong, as one node sees them",
		Example: `  mrpd status
  mrpd status --addr 127.0.0.1:7202 --json
  mrpd status --check`,
		Args: takes(0, 0),
	}
	check := cmd.Flags().Bool("check", false, "exit with 1 if anything is wrong")
	withoutTwins(cmd, "check")
	return clientCommand(cmd, func(ctx context.Context, s *session, _ []string) error {
		st, err := request(ctx, s, s.Status)
		switch {
		case err != nil:
			return err
		case s.json:
			s.out.object(st)
		default:
			printStatus(s.out, st)
		}
		if !*check || len(st.Problems) == 0 {
			return nil
		}
		_ = s.out.flush() // the problem matters more than a closed output
		return fmt.Errorf("node %d reports %s, the first of them: %s", st.Node, countOf(uint64(len(st.Problems)), "problem"), st.Problems[0])
	})
}

func printStatus(out *output, st *client.Status) {
	if st.ClusterID == "" {
		out.printf("Node %d (mrpd %s) is not in a cluster yet\n", st.Node, printable(st.Version))
	} else {
		out.printf("Cluster %s, as node %d (mrpd %s) sees it\n", printable(st.ClusterID), st.Node, printable(st.Version))
		out.printf("Feature level %d%s\n", st.Level, upgradeHint(st))
	}

	rings := [][]any{{"RING", "KIND", "STORAGE", "PROPOSERS", "ACCEPTORS", "LEARNERS", "REVISION", "COORDINATOR", "SEQ", "SIZE", "LAG", "STATE"}}
	subscribers := [][]any{append([]any{"SUBSCRIBER", "RING", "CURSOR"}, backlogTitles...)}
	names := [][]any{{"GROUP", "RING"}}
	notes := slices.Clone(st.Problems)
	for _, r := range st.Rings {
		if r.Name != "" {
			names = append(names, []any{r.Name, r.ID})
		}
		row := []any{r.ID, r.Kind, r.Storage, joinIDs(r.Proposers), joinIDs(r.Acceptors), joinIDs(r.Learners)}
		if !r.Observed {
			rings = append(rings, append(row, "", "", "", "", "", "not on this node"))
			continue
		}
		var lag uint64
		for _, m := range r.Members {
			lag = max(lag, m.Lag)
		}
		coordinator := "none"
		if r.Coordinator != 0 {
			coordinator = fmt.Sprint(r.Coordinator)
		}
		rings = append(rings, append(row, r.Revision, coordinator, r.Seq, formatBytes(r.Bytes), lag, ringState(r)))
		for _, u := range r.Subscribers {
			backlog := []any{"unknown", "", ""}
			if u.Measured {
				backlog = backlogCells(u.Backlog)
			}
			subscribers = append(subscribers, append([]any{u.Name, r.ID, u.Cursor}, backlog...))
		}
		if r.Problem != "" && !slices.ContainsFunc(notes, func(n string) bool { return strings.Contains(n, r.Problem) }) {
			notes = append(notes, fmt.Sprintf("ring %d: %s", r.ID, r.Problem))
		}
		for _, w := range r.Waits {
			notes = append(notes, fmt.Sprintf("a batch of ring %d is waiting for ring %d to reach slot %d", w.BlockedRing, r.ID, w.Slot))
		}
	}

	nodes := [][]any{{"NODE", "STATE", "CLIENT", "HTTP", "VERSION", "MAX LEVEL"}}
	for _, n := range st.Nodes {
		state := "down"
		if n.Alive {
			state = "up"
		}
		maxLevel := ""
		if n.MaxLevel > 0 {
			maxLevel = fmt.Sprint(n.MaxLevel)
		}
		nodes = append(nodes, []any{n.ID, state, n.ClientAddr, n.HTTPAddr, cmp.Or(n.Version, "unknown"), maxLevel})
	}
	store := describePartitions(st.StorePartitions, st.SilentStorePartitions == 0, st)
	for _, table := range [][][]any{rings, names, replicaTable(st.Replicas), partitionTable("STORE PARTITION", store), nodes, subscribers} {
		if len(table) > 1 {
			out.printf("\n")
			out.table(table)
		}
	}
	for _, m := range st.Moves {
		out.printf("\n%s\n", printable(describeMove(m)))
	}
	if len(notes) > 0 {
		out.printf("\n")
	}
	for _, note := range notes {
		out.printf("! %s\n", printable(note))
	}
}

// upgradeHint is empty unless every node has said that it can serve a higher level.
func upgradeHint(st *client.Status) string {
	if slices.ContainsFunc(st.Nodes, func(n client.NodeStatus) bool { return n.MaxLevel <= st.Level }) {
		return ""
	}
	return "; every node can serve a higher one, which `mrpd cluster upgrade` turns on"
}

// replicaTable shows positions as RING:SLOT. Problems and alarms are among the notes.
func replicaTable(replicas []client.ReplicaStatus) [][]any {
	slots := func(list ...client.RingSlot) string {
		var texts []string
		for _, at := range list {
			if at.Slot != 0 {
				texts = append(texts, fmt.Sprintf("%d:%d", at.Ring, at.Slot))
			}
		}
		return strings.Join(texts, ",")
	}
	rows := [][]any{{"REPLICA", "STATE", "APPLIED", "CHECKPOINT", "HASH", "TRIMMED", "PEERS"}}
	for _, r := range replicas {
		var peers []string
		for _, p := range r.Peers {
			if !p.Up {
				p.State = "down"
			}
			peers = append(peers, fmt.Sprintf("%d %s", p.ID, p.State))
		}
		rows = append(rows, []any{
			fmt.Sprintf("%s/%d", r.Service, r.Partition), r.State, slots(r.Applied), slots(r.Checkpoint),
			fmt.Sprintf("%.12s", r.CheckpointHash), slots(r.TrimPoints...), strings.Join(peers, ", "),
		})
	}
	return rows
}

func ringState(r client.RingStatus) string {
	var states []string
	if r.Problem != "" {
		states = append(states, "cannot decide")
	}
	if !r.Settled && len(r.Voters) > 0 {
		states = append(states, "changing from voters "+joinIDs(r.Voters))
	}
	if r.Lossy {
		states = append(states, "may have lost messages")
	}
	for _, m := range r.Members {
		switch {
		case !m.Up:
			states = append(states, fmt.Sprintf("node %d down", m.ID))
		case m.Rebuilding:
			states = append(states, fmt.Sprintf("node %d rebuilding", m.ID))
		case m.Stalled:
			states = append(states, fmt.Sprintf("node %d stalled", m.ID))
		}
	}
	return cmp.Or(strings.Join(states, ", "), "ok")
}
