package gateway

import (
	"strings"

	"github.com/larchmesh/larch/gateway/internal/api"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

// mountFrames explains radiod's frames, which are only bytes to it.
func mountFrames(s *server) error {
	api.Amend(s.api, larchv1.RadioService_SendFrame_FullMethodName, s.describe)
	api.Amend(s.api, larchv1.RadioService_StreamFrames_FullMethodName, s.describe)
	api.Amend(s.api, larchv1.RadioService_ListFrames_FullMethodName, func(page *larchv1.ListFramesResponse) {
		for _, frame := range page.GetFrames() {
			s.describe(frame)
		}
	})
	return nil
}

func (s *server) describe(frame *larchv1.Frame) {
	decoded, err := s.env.Describe(frame.GetData(), "")
	if err != nil {
		decoded.Summary = "not a " + s.env.Protocol.Name + " frame: " + err.Error()
	}
	// Text from the air need not be UTF-8, and protobuf carries nothing else.
	frame.Kind, frame.Summary = decoded.Kind, strings.ToValidUTF8(decoded.Summary, "\uFFFD")
}
