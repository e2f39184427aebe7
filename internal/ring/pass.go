package ring

// Pass calls inputs, which may call Submit, StartSync and Ask on any number of rings, and must
// not wait for their outcomes.
func (h *Host) Pass(inputs func()) { inputs() }
