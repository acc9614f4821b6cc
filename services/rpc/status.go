package rpc

import (
	"context"
	"errors"
	"strings"

	"buf.build/go/protovalidate"
	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/larchmesh/larch/mesh/core"
)

const (
	// A status travels in headers, of which gRPC's C library takes 8 KiB. Beyond
	// that, a client in Python sees only that the headers were too large.
	maxMessageBytes = 1000
	maxViolations   = 8
	// Beyond this size a request is checked only up to its first fault, since it
	// could have a hundred thousand.
	maxExplainedBytes = 4 << 10
)

var codeOfCause = map[core.Cause]codes.Code{
	core.Invalid: codes.InvalidArgument, core.Unsupported: codes.FailedPrecondition,
	core.Precondition: codes.FailedPrecondition, core.NotFound: codes.NotFound, core.Exists: codes.AlreadyExists,
	core.Exhausted: codes.ResourceExhausted, core.NoAnswer: codes.DeadlineExceeded,
}

// Status gives a core's refusal or a context's error its gRPC status, and leaves
// other errors as they are. A Server applies it to whatever a handler returns.
func Status(err error) error {
	if refusal, ok := errors.AsType[*core.Refusal](err); ok {
		var violations []*errdetails.BadRequest_FieldViolation
		if refusal.Field != "" {
			violations = append(violations, &errdetails.BadRequest_FieldViolation{Field: clip(refusal.Field), Description: clip(refusal.Reason)})
		}
		return withViolations(codeOfCause[refusal.Cause], refusal.Error(), violations)
	}
	if errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded) {
		return status.FromContextError(err).Err()
	}
	return err
}

// Validate checks a request against the rules in its schema. Its error is an
// INVALID_ARGUMENT status that names the first few fields at fault, and why.
func Validate(request proto.Message) error {
	err := protovalidate.Validate(request, protovalidate.WithFailFast())
	if err != nil && proto.Size(request) <= maxExplainedBytes {
		err = protovalidate.Validate(request)
	}
	invalid, ok := errors.AsType[*protovalidate.ValidationError](err)
	if !ok {
		return err
	}
	var lines []string
	var violations []*errdetails.BadRequest_FieldViolation
	for _, violation := range invalid.Violations[:min(len(invalid.Violations), maxViolations)] {
		field, cause := protovalidate.FieldPathString(violation.Proto.GetField()), violation.Proto.GetMessage()
		lines = append(lines, field+": "+cause)
		violations = append(violations, &errdetails.BadRequest_FieldViolation{Field: field, Description: cause})
	}
	return withViolations(codes.InvalidArgument, strings.Join(lines, "; "), violations)
}

func withViolations(code codes.Code, message string, violations []*errdetails.BadRequest_FieldViolation) error {
	plain := status.New(code, clip(message))
	if len(violations) > 0 {
		if detailed, err := plain.WithDetails(&errdetails.BadRequest{FieldViolations: violations}); err == nil {
			return detailed.Err()
		}
	}
	return plain.Err()
}

// clip makes text fit for a status, which must be UTF-8 too.
func clip(text string) string {
	if len(text) > maxMessageBytes {
		text = text[:maxMessageBytes] + "..."
	}
	return strings.ToValidUTF8(text, "\uFFFD")
}
