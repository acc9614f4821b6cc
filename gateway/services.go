package gateway

import (
	"context"
	"io"
	"net/http"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"google.golang.org/grpc"

	"github.com/larchmesh/larch/gateway/internal/access"
	"github.com/larchmesh/larch/gateway/internal/api"
	"github.com/larchmesh/larch/gateway/internal/rest"
	schema "github.com/larchmesh/larch/proto"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

type restRegistration func(*runtime.ServeMux) error

// publish serves a service over gRPC and REST, given its generated functions.
// Its methods go to backend, or else to the handlers given with api.Handle.
func publish[Client any](s *server, service *grpc.ServiceDesc, backend *api.Backend,
	newClient func(grpc.ClientConnInterface) Client, register func(context.Context, *runtime.ServeMux, Client) error,
) {
	s.api.Add(service, backend)
	s.registers = append(s.registers, func(mux *runtime.ServeMux) error { return register(s.ctx, mux, newClient(s.api)) })
}

func (s *server) dial(name, address string) (*api.Backend, error) {
	backend, err := api.Dial(s.env.RPC(), name, address)
	if err == nil {
		s.onStop(backend.Close)
	}
	return backend, err
}

func mountServices(s *server) (err error) {
	if s.radiod, err = s.dial("radiod", s.env.Addresses.Radiod); err != nil {
		return err
	}
	if s.syncd, err = s.dial("syncd", s.env.Addresses.Syncd); err != nil {
		return err
	}
	if s.routed, err = s.dial("routed", s.env.Addresses.Routed); err != nil {
		return err
	}
	if s.env.Protocol.UsesDirectory {
		if s.dhtd, err = s.dial("dhtd", s.env.Addresses.Dhtd); err != nil {
			return err
		}
	}
	publish(s, &larchv1.MessageService_ServiceDesc, s.routed, larchv1.NewMessageServiceClient, larchv1.RegisterMessageServiceHandlerClient)
	publish(s, &larchv1.ProbeService_ServiceDesc, s.routed, larchv1.NewProbeServiceClient, larchv1.RegisterProbeServiceHandlerClient)
	publish(s, &larchv1.GroupService_ServiceDesc, s.routed, larchv1.NewGroupServiceClient, larchv1.RegisterGroupServiceHandlerClient)
	publish(s, &larchv1.SensorService_ServiceDesc, s.routed, larchv1.NewSensorServiceClient, larchv1.RegisterSensorServiceHandlerClient)
	publish(s, &larchv1.RadioService_ServiceDesc, s.radiod, larchv1.NewRadioServiceClient, larchv1.RegisterRadioServiceHandlerClient)
	s.api.Method(larchv1.MessageService_EstimateMessage_FullMethodName).Reads = true
	api.Prepare(s.api, larchv1.MessageService_StreamEvents_FullMethodName, s.pinCursor)
	return nil
}

// pinCursor turns "from now" into a cursor. The caller then misses nothing that
// happens once its stream is open, even if that breaks before the first event.
func (s *server) pinCursor(ctx context.Context, request *larchv1.StreamEventsRequest) error {
	if request.GetCursor() != "" {
		return nil
	}
	page, err := larchv1.NewMessageServiceClient(s.routed).ListMessages(ctx, &larchv1.ListMessagesRequest{PageSize: 1})
	request.Cursor = page.GetCursor()
	return err
}

// mountREST comes last, when all services are known.
func mountREST(s *server) error {
	mux := rest.NewMux(s.api)
	for _, register := range s.registers {
		if err := register(mux); err != nil {
			return err
		}
	}
	for _, m := range s.api.Methods() {
		switch pattern := m.Verb + " " + m.Path; {
		case m.Path == "":
		case m.Streams:
			s.mux.Handle(pattern, s.guard.ProtectStream(access.NeedOf(m), mux))
		case m.Name == larchv1.ContactService_ImportContacts_FullMethodName:
			s.handle(pattern, access.NeedOf(m), s.acceptingCSV(mux))
		default:
			s.handle(pattern, access.NeedOf(m), mux)
		}
	}
	s.handle("/v1/", access.ByMethod, mux) // says which of path and method is wrong
	s.handleGet("/openapi.json", access.Public, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		_, _ = io.WriteString(w, schema.OpenAPI) // the client may have gone
	})
	return nil
}
