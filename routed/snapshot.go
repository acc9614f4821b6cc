package routed

import (
	"context"
	"errors"
	"slices"
	"time"

	"google.golang.org/grpc"

	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/routed/internal/identity"
)

const (
	// While a snapshot is read the store cannot reuse its pages. So there are few
	// at once, and one whose client stops reading is given up.
	maxSnapshots     = 2
	snapshotPatience = 30 * time.Second
)

func (s routedService) Snapshot(_ *larchv1.SnapshotRequest, stream grpc.ServerStreamingServer[larchv1.SnapshotChunk]) error {
	if !s.snapshots.TryAcquire(1) {
		return core.Refuse(core.Exhausted, "", "%d snapshots are being taken already", maxSnapshots)
	}
	ctx, cancel := context.WithCancel(stream.Context())
	defer cancel()
	chunks := make(chan []byte)
	var copyErr error
	go func() {
		defer close(chunks)
		defer s.snapshots.Release(1)
		_, copyErr = onLoop(ctx, s.node, func() (struct{}, error) {
			s.flush() // a disk that refuses is all the more reason for a backup
			return struct{}{}, nil
		})
		if copyErr == nil {
			copyErr = s.archive.Snapshot(chunkWriter{ctx.Done(), chunks})
		}
	}()
	if err := stream.Send(&larchv1.SnapshotChunk{File: identityFile, Data: identity.Encode(s.key)}); err != nil {
		return err
	}
	for chunk := range chunks {
		if err := stream.Send(&larchv1.SnapshotChunk{File: storeFile, Data: chunk}); err != nil {
			return err
		}
	}
	return storeStatus(copyErr)
}

type chunkWriter struct {
	abandoned <-chan struct{}
	chunks    chan<- []byte
}

func (w chunkWriter) Write(data []byte) (int, error) {
	select {
	case w.chunks <- slices.Clone(data):
		return len(data), nil
	case <-w.abandoned:
		return 0, context.Canceled
	case <-time.After(snapshotPatience):
		return 0, errors.New("the snapshot was given up, as its client stopped reading")
	}
}
