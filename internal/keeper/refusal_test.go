package keeper

func (s *fakeStore) Refusal(int) error { return nil }
