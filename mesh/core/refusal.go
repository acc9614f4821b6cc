package core

import "fmt"

// A Cause is the kind of a Refusal. Each has a matching gRPC status.
type Cause uint8

// The causes.
const (
	Invalid      Cause = iota // INVALID_ARGUMENT
	Unsupported               // FAILED_PRECONDITION: the protocol cannot do it
	Precondition              // FAILED_PRECONDITION: not in the node's present state
	NotFound                  // NOT_FOUND
	Exists                    // ALREADY_EXISTS
	Exhausted                 // RESOURCE_EXHAUSTED
	NoAnswer                  // DEADLINE_EXCEEDED
)

// A Refusal is a core's "no" to a request, in words for the user.
type Refusal struct {
	Cause Cause
	// Field is the request field at fault, if there is one.
	Field  string
	Reason string
}

// ErrUnsupported answers a Call that the protocol does not know.
var ErrUnsupported = &Refusal{Cause: Unsupported, Reason: "the protocol in use cannot do this"}

// Refuse returns a Refusal with a formatted reason.
func Refuse(cause Cause, field, format string, args ...any) *Refusal {
	return &Refusal{Cause: cause, Field: field, Reason: fmt.Sprintf(format, args...)}
}

// Error returns the field and the reason.
func (r *Refusal) Error() string {
	if r.Field == "" {
		return r.Reason
	}
	return r.Field + ": " + r.Reason
}
