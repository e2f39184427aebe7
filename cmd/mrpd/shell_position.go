package main

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
)

// follow has the session's commands ordered after the position in --after.
func (s *session) follow(ctx context.Context, position string) error {
	_, err := request(ctx, s, func(ctx context.Context) (any, error) { return nil, s.After(ctx, position) })
	if err != nil {
		return fmt.Errorf("--after: %w", err)
	}
	return nil
}

// result prints the JSON object v, which has some field, and adds the position for another
// command's --after. The items of a list get none, so that two listings of one state are equal.
func (s *session) result(v any) {
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(v) // the commands' types always encode
	if position := s.Position(); position != "" {
		text.Truncate(text.Len() - len("}\n"))
		quoted, _ := json.Marshal(position)
		fmt.Fprintf(&text, `,"causal_position":%s}`, quoted)
	}
	s.out.object(json.RawMessage(text.Bytes()))
}
