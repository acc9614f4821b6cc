package telemetry

import (
	"fmt"
	"os"
	"strconv"
	"strings"

	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/trace"
)

// reportSpan would follow each frame and repeat what its other spans say.
const reportSpan = "publish syncd.report"

// A sampler lets only a message begin a trace. Any other call is traced only if
// its caller's trace is, which keeps polling out.
type sampler struct {
	// messages goes by the trace id alone, so all nodes keep the same messages.
	messages sdktrace.Sampler
}

func (s sampler) ShouldSample(span sdktrace.SamplingParameters) sdktrace.SamplingResult {
	switch parent := trace.SpanContextFromContext(span.ParentContext); {
	case span.Name == reportSpan:
	case span.ParentContext.Value(rootKey{}) != nil, isDerived(parent) && parent.IsSampled():
		return s.messages.ShouldSample(span)
	case parent.IsSampled():
		return sdktrace.AlwaysSample().ShouldSample(span)
	}
	return sdktrace.NeverSample().ShouldSample(span)
}

func (s sampler) Description() string { return "Messages{" + s.messages.Description() + "}" }

// newSampler reads the standard variables. The SDK's own reading will not do:
// its "parentbased" samplers would take a derived parent for a decision.
func newSampler() (sampler, error) {
	name := os.Getenv("OTEL_TRACES_SAMPLER")
	switch strings.TrimPrefix(strings.ToLower(strings.TrimSpace(name)), "parentbased_") {
	case "", "always_on":
		return sampler{sdktrace.AlwaysSample()}, nil
	case "always_off":
		return sampler{sdktrace.NeverSample()}, nil
	case "traceidratio":
		text := strings.TrimSpace(os.Getenv("OTEL_TRACES_SAMPLER_ARG"))
		if text == "" {
			return sampler{sdktrace.AlwaysSample()}, nil
		}
		if share, err := strconv.ParseFloat(text, 64); err == nil && share >= 0 && share <= 1 {
			return sampler{sdktrace.TraceIDRatioBased(share)}, nil
		}
		return sampler{}, fmt.Errorf("OTEL_TRACES_SAMPLER_ARG is %q: want a share from 0 to 1", text)
	}
	return sampler{}, fmt.Errorf("OTEL_TRACES_SAMPLER is %q: want always_on, always_off or traceidratio, with or without parentbased_", name)
}
