package wire

import (
	"fmt"

	"github.com/mrpd/mrpd/internal/base/fault"
)

// CheckFormat checks the format version that starts a service's command or result.
// Without one the error is fault.ErrInvalid, and above newest it is ErrNewerFormat.
func CheckFormat(b []byte, service string, newest byte) error {
	switch {
	case len(b) == 0 || b[0] == 0:
		return fault.New(fault.ErrInvalid, "a %s command or result must start with its format version", service)
	case b[0] > newest:
		return fmt.Errorf("%s format %d: %w", service, b[0], ErrNewerFormat)
	}
	return nil
}
