package fleet

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"go.opentelemetry.io/otel/propagation"
	"golang.org/x/time/rate"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"github.com/larchmesh/larch/gateway/internal/api"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/services/bus"
)

const (
	maxRequestBytes = 512 << 10
	maxKeyBytes     = 128 - len(keyPrefix)
	// The bus ends a connection, for good, over a subject of some thousand bytes.
	maxReplySubject = 1024
	// requestRate is a second's worth; twice as many may come at once.
	requestRate = 100
	// Requests are answered in turn. Beyond these bounds they are dropped, and their
	// senders time out.
	pendingRequests     = 1024
	pendingRequestBytes = 4 << 20
	callTimeout         = 10 * time.Second

	// The headers by which NATS services mark a failure.
	errorHeader     = "Nats-Service-Error"
	errorCodeHeader = "Nats-Service-Error-Code"
)

// Serve answers the centre's requests on "fleet.<gateway>.api.*" until ctx ends.
func Serve(ctx context.Context, config Config) error {
	prefix := bus.FleetSubject(config.Gateway, "api.")
	requests, err := config.Centre.SubscribeSync(prefix + "*")
	if err == nil {
		err = requests.SetPendingLimits(pendingRequests, pendingRequestBytes)
	}
	limit := rate.NewLimiter(requestRate, 2*requestRate)
	for err == nil || errors.Is(err, nats.ErrSlowConsumer) {
		var request *nats.Msg
		if request, err = requests.NextMsgWithContext(ctx); err != nil {
			continue
		}
		if !limit.Allow() {
			respond(request, nil, status.Errorf(codes.ResourceExhausted, "a gateway takes %d requests a second from the centre", requestRate))
			continue
		}
		caller := propagation.TraceContext{}.Extract(ctx, propagation.MapCarrier{"traceparent": request.Header.Get("traceparent")})
		reply, refusal := config.answer(caller, strings.TrimPrefix(request.Subject, prefix), request.Data)
		respond(request, reply, refusal)
	}
	if errors.Is(err, context.Canceled) {
		return nil
	}
	return fmt.Errorf("the fleet's requests: %w", err)
}

func respond(request *nats.Msg, reply proto.Message, refusal error) {
	if len(request.Reply) > maxReplySubject {
		return
	}
	response := nats.NewMsg(request.Reply)
	if refusal == nil {
		response.Data, refusal = encode(reply)
	}
	if refusal != nil {
		problem := status.Convert(refusal)
		response.Header.Set(errorHeader, problem.Code().String())
		response.Header.Set(errorCodeHeader, strconv.Itoa(int(problem.Code())))
		response.Data, _ = encode(problem.Proto()) // the headers still tell
	}
	_ = request.RespondMsg(response) // a caller that hears nothing asks again
}

func (c Config) answer(ctx context.Context, verb string, body []byte) (proto.Message, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	switch {
	case verb == "node":
		return larchv1.NewNodeServiceClient(c.API).GetNode(ctx, &larchv1.GetNodeRequest{})
	case verb == "get":
		return c.get(ctx, body)
	case verb != "send" && verb != "cancel":
		return nil, status.Errorf(codes.Unimplemented, "there is no request %.32q: want send, get, cancel or node", verb)
	case !c.Send:
		return nil, status.Error(codes.PermissionDenied, "this gateway does not send for the centre: its --fleet-send is off")
	case verb == "send":
		return c.send(ctx, body)
	}
	message, err := c.get(ctx, body)
	if err == nil {
		message, err = larchv1.NewMessageServiceClient(c.API).CancelMessage(ctx, &larchv1.CancelMessageRequest{Id: message.GetId()})
		claim(message)
	}
	return message, err
}

func (c Config) send(ctx context.Context, body []byte) (*larchv1.Message, error) {
	request := &larchv1.SendMessageRequest{}
	if err := decode(body, request); err != nil {
		return nil, err
	}
	if key := request.GetIdempotencyKey(); key == "" || len(key) > maxKeyBytes {
		return nil, api.Invalid("idempotencyKey", "give one of 1 to %d bytes, so that the request can be repeated if its answer is lost", maxKeyBytes)
	}
	request.IdempotencyKey = keyPrefix + request.GetIdempotencyKey()
	message, err := larchv1.NewMessageServiceClient(c.API).SendMessage(ctx, request)
	claim(message)
	return message, err
}

func (c Config) get(ctx context.Context, body []byte) (*larchv1.Message, error) {
	request := &larchv1.GetMessageRequest{}
	if err := decode(body, request); err != nil {
		return nil, err
	}
	message, err := larchv1.NewMessageServiceClient(c.API).GetMessage(ctx, request)
	if status.Code(err) == codes.NotFound || err == nil && !claim(message) {
		return nil, status.Errorf(codes.NotFound, "this gateway has no message %q that the centre sent", request.GetId())
	}
	return message, err
}

func decode(body []byte, request proto.Message) error {
	if len(body) > maxRequestBytes {
		return status.Errorf(codes.ResourceExhausted, "the request has %d bytes, and the most is %d", len(body), maxRequestBytes)
	}
	err := protojson.UnmarshalOptions{RecursionLimit: api.MaxDepth}.Unmarshal(bytes.TrimPrefix(body, []byte("\uFEFF")), request)
	if err == nil {
		return nil
	}
	cause := strings.TrimSpace(strings.TrimPrefix(err.Error(), "proto:"))
	return api.Invalid("body", "want a JSON object as for the REST API: %.200s", strings.ToValidUTF8(cause, "\uFFFD"))
}
