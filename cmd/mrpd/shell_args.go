package main

import (
	"context"
	"slices"
	"strconv"
	"strings"

	"github.com/mrpd/mrpd/internal/cluster/topology"
)

func splitList(list string) []string {
	items := strings.Split(list, ",")
	for i := range items {
		items[i] = strings.TrimSpace(items[i])
	}
	return items
}

// parseGroup takes a ring's id, or a name for lookUp.
func parseGroup(text string, lookUp func(name string) (uint32, error)) (uint32, error) {
	if topology.IsGroupName(text) {
		id, err := lookUp(text)
		return id, usageIfInvalid(err)
	}
	id, err := strconv.ParseUint(text, 10, 31)
	if err != nil {
		return 0, usageError("%q is not a group; a group is a ring's id, such as 1, or its name", text)
	}
	return uint32(id), nil
}

func parseGroups(list string, lookUp func(name string) (uint32, error)) ([]uint32, error) {
	var groups []uint32
	for _, text := range splitList(list) {
		g, err := parseGroup(text, lookUp)
		if err != nil {
			return nil, err
		}
		if !slices.Contains(groups, g) {
			groups = append(groups, g)
		}
	}
	return groups, nil
}

// groupNamed asks the cluster for the group that has a name.
func (s *session) groupNamed(name string) (uint32, error) {
	return request(s.cmd.Context(), s, func(ctx context.Context) (uint32, error) { return s.Group(ctx, name) })
}

func parseNode(text string) (topology.NodeID, error) {
	id, err := strconv.ParseUint(text, 10, 31)
	if err != nil || id == 0 {
		return 0, usageError("%q is not a node's id, such as 1", text)
	}
	return topology.NodeID(id), nil
}

func parsePosition(text string) (uint64, error) {
	position, err := strconv.ParseUint(text, 10, 63)
	if err != nil {
		return 0, usageError("%q is not a position; positions are whole numbers from 0", text)
	}
	return position, nil
}
