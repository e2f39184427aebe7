package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"time"

	"github.com/spf13/cobra"
)

func newStoreLockCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "lock NAME [flags] -- COMMAND [ARGUMENT...]",
		Short: "Run a command while holding a lock",
		Long: `Waits its turn, runs COMMAND with no shell, and exits with its status. Signals are
passed on. MRPD_FENCE is set to a number that rises with each holder: the
revision of the key in MRPD_LOCK_KEY, by which a txn can be guarded.

If the lock cannot be renewed, the command and its children get SIGTERM, and then
SIGKILL before another can hold it. The exit status is then 1.`,
		Example: `  mrpd store lock nightly -- ./report.sh
  mrpd store lock deploy --ttl 30s -- sh -c 'echo "holder $MRPD_FENCE"'`,
		Args: func(cmd *cobra.Command, args []string) error {
			if cmd.ArgsLenAtDash() != 1 || len(args) < 2 {
				return fmt.Errorf("give one name, then --, then the command; usage: %s", cmd.UseLine())
			}
			return nil
		},
	}
	ttl := cmd.Flags().Duration("ttl", 10*time.Second, "how long the lock outlasts a holder that has died")
	return clientCommand(replyFlag(cmd), func(ctx context.Context, s *session, args []string) error {
		if err := checkTTL("--ttl", *ttl); err != nil {
			return err
		}
		if _, err := exec.LookPath(args[1]); err != nil {
			return exitError{exitNoCommand, err}
		}
		lock, err := s.Store().Lock(ctx, args[0], *ttl)
		if err != nil && ctx.Err() != nil {
			return fmt.Errorf("%w while waiting for the lock; the command has not run", errInterrupted)
		} else if err != nil {
			return err
		}
		child := exec.Command(args[1], args[2:]...)
		child.Stdin, child.Stdout, child.Stderr = cmd.InOrStdin(), cmd.OutOrStdout(), cmd.ErrOrStderr()
		child.Env = append(os.Environ(), fmt.Sprint("MRPD_FENCE=", lock.Fence), "MRPD_LOCK_KEY="+lock.Key)
		// The lock's context ends with a quarter of the time left. The command gets half of that.
		status, err := supervise(ctx, lock.Context(), child, *ttl/8)

		patience := s.timeout
		if lock.Context().Err() != nil {
			patience = grace // the store may well be out of reach
		}
		unlocking, cancel := context.WithTimeout(context.WithoutCancel(ctx), patience)
		defer cancel()
		if unlockErr := lock.Unlock(unlocking); unlockErr != nil && err == nil {
			cmd.PrintErrln(printable("mrpd: cannot release the lock: " + unlockErr.Error()))
		}
		switch {
		case errors.Is(err, errStopped):
			return fmt.Errorf("the lock is lost, so %w", err)
		case err == nil && status != exitDone:
			return childStatus(status)
		}
		return err
	})
}
