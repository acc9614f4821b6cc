package daemon

import (
	"slices"

	"github.com/larchmesh/larch/mesh/core"
)

// Describe explains a frame of the node's protocol, or of a MAC that it runs
// over. key is the protocol's shared key, or empty. The error is the protocol's.
func (e Env) Describe(frame []byte, key string) (core.Decoded, error) {
	decoded, err := e.Protocol.Decode(frame, key)
	if err == nil {
		return decoded, nil
	}
	for _, mac := range e.MACs {
		if mac.Describe != nil && slices.Contains(e.Protocol.MACs, mac.Name) {
			if decoded, ok := mac.Describe(frame); ok {
				return decoded, nil
			}
		}
	}
	return core.Decoded{}, err
}
