package sim

import "github.com/mrpd/mrpd/services"

// A machine is a production state machine whose disk can fail, and whose stamps are checked.
type machine struct {
	services.StateMachine
	runner *runner
	stamps *stamps
	place  services.Partition
}

func (r *runner) newMachine(p services.Partition) (services.StateMachine, error) {
	m, err := r.load.factory(p)
	checked := machine{m, r, new(stamps), p}
	if mover, ok := m.(services.Mover); ok {
		return movingMachine{checked, mover}, err
	}
	return checked, err
}

func (m machine) Apply(command []byte) ([]byte, error) {
	return m.mayFail(m.runner.load.ledger.apply(m, command, func() ([]byte, error) { return m.StateMachine.Apply(command) }))
}

func (m machine) Query(command []byte) ([]byte, error) {
	m.runner.load.ledger.queried(m)
	return m.StateMachine.Query(command)
}

func (m machine) mayFail(result []byte, err error) ([]byte, error) {
	m.runner.world.must(err)
	if m.runner.failing {
		m.runner.failing = false
		return nil, errInjected
	}
	return result, nil
}

func (m machine) Flush() error {
	if f, ok := m.StateMachine.(services.Flusher); ok {
		m.runner.world.must(f.Flush())
	}
	return nil
}

func (m machine) Stamp(s services.Stamp) {
	m.stamps.current = s
	if stamper, ok := m.StateMachine.(services.Stamper); ok {
		stamper.Stamp(s)
	}
}

func (m machine) VoteSize(command []byte) int {
	if voter, ok := m.StateMachine.(services.Voter); ok {
		return voter.VoteSize(command)
	}
	return 0
}

func (m machine) Vote(commands [][]byte) ([][]byte, error) {
	votes, err := m.StateMachine.(services.Voter).Vote(commands)
	m.runner.world.must(err)
	m.runner.load.cast(m.runner, len(votes))
	return votes, nil
}

func (m machine) ApplyVotes(command []byte, votes [][]byte) ([]byte, error) {
	m.runner.load.checkVotes(m.runner, m.stamps.current.Revision, votes)
	return m.mayFail(m.runner.load.ledger.apply(m, command, func() ([]byte, error) {
		return m.StateMachine.(services.Voter).ApplyVotes(command, votes)
	}))
}

// A movingMachine must hold exactly its own keys after each switch.
type movingMachine struct {
	machine
	services.Mover
}

func (m movingMachine) Export(keys services.Keys, cursor []byte, limit int, final bool) (services.Part, error) {
	m.runner.load.ledger.open(m.machine)
	part, err := m.Mover.Export(keys, cursor, limit, final)
	m.runner.world.must(err)
	return part, nil
}

func (m movingMachine) Import(keys services.Keys, part []byte) (string, error) {
	refusal, err := m.Mover.Import(keys, part)
	if refusal != "" && !m.runner.load.hasQuota {
		m.runner.world.Failf("moves: keys are refused: %s", refusal)
	}
	_, err = m.mayFail(nil, err)
	return refusal, err
}

func (m movingMachine) Adopt(keys services.Keys) error  { return m.switchKeys(m.Mover.Adopt, keys) }
func (m movingMachine) Forget(keys services.Keys) error { return m.switchKeys(m.Mover.Forget, keys) }

func (m movingMachine) switchKeys(share func(services.Keys) error, keys services.Keys) error {
	m.runner.load.ledger.open(m.machine)
	_, err := m.mayFail(nil, share(keys))
	m.runner.load.ledger.checkHeld(m.machine)
	return err
}
