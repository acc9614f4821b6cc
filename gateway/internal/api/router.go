// Package api is the table of the gateway's public methods. gRPC, REST and the
// gateway's own parts all call through it, so that a request is checked and
// answered alike whichever way it came.
package api

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"time"

	"google.golang.org/genproto/googleapis/api/annotations"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"

	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/services/rpc"
)

// A Sink takes a stream's messages.
type Sink interface {
	// Open says that the request was accepted, before any message.
	Open() error
	Send(proto.Message) error
}

// A Method is one public RPC.
type Method struct {
	// Name is as in "/larch.v1.NodeService/GetNode".
	Name string
	// Verb and Path are its REST route, as in "GET" and "/v1/messages/{id}".
	Verb, Path string
	// HasBody is true if the route takes its request as JSON.
	HasBody bool
	// Reads is true if a read-only token may call it. It starts true for a GET.
	Reads   bool
	Streams bool

	input, output protoreflect.MessageType
	unary         func(ctx context.Context, request, reply proto.Message) error
	stream        func(ctx context.Context, request proto.Message, sink Sink) error
}

// NewRequest returns an empty request.
func (m *Method) NewRequest() proto.Message { return m.input.New().Interface() }

// NewReply returns an empty reply.
func (m *Method) NewReply() proto.Message { return m.output.New().Interface() }

// Call checks a request and answers it. Its error is a gRPC status.
func (m *Method) Call(ctx context.Context, request, reply proto.Message) error {
	if err := validate(request); err != nil {
		return err
	}
	return rpc.Status(m.unary(ctx, request, reply))
}

// Follow checks a request and streams its answers. Its error is a gRPC status.
func (m *Method) Follow(ctx context.Context, request proto.Message, sink Sink) error {
	if err := validate(request); err != nil {
		return err
	}
	return rpc.Status(m.stream(ctx, request, sink))
}

// A Router holds the public methods. It is also a connection for generated
// clients, as in larchv1.NewMessageServiceClient(router). It must not change
// once it serves.
type Router struct {
	services []*grpc.ServiceDesc
	methods  map[string]*Method
	ordered  []*Method
}

// Add makes a service public. Its methods are passed on to backend, until Handle
// says otherwise; with a nil backend, each needs a handler.
func (r *Router) Add(service *grpc.ServiceDesc, backend *Backend) {
	if r.methods == nil {
		r.methods = map[string]*Method{}
	}
	r.services = append(r.services, service)
	methods := must(protoregistry.GlobalFiles.FindDescriptorByName(protoreflect.FullName(service.ServiceName))).(protoreflect.ServiceDescriptor).Methods()
	for i := range methods.Len() {
		descriptor := methods.Get(i)
		m := &Method{
			Name:    fmt.Sprintf("/%s/%s", service.ServiceName, descriptor.Name()),
			Streams: descriptor.IsStreamingServer(),
			input:   must(protoregistry.GlobalTypes.FindMessageByName(descriptor.Input().FullName())),
			output:  must(protoregistry.GlobalTypes.FindMessageByName(descriptor.Output().FullName())),
		}
		rule := proto.GetExtension(descriptor.Options(), annotations.E_Http).(*annotations.HttpRule)
		m.Verb, m.Path = route(rule)
		m.HasBody, m.Reads = rule.GetBody() != "", m.Verb == http.MethodGet
		m.unary = func(ctx context.Context, request, reply proto.Message) error {
			return backend.Invoke(ctx, m.Name, request, reply)
		}
		m.stream = func(ctx context.Context, request proto.Message, sink Sink) error {
			return backend.follow(ctx, m, request, sink)
		}
		r.methods[m.Name], r.ordered = m, append(r.ordered, m)
	}
}

// Refuse answers every method of an added service with err.
func (r *Router) Refuse(service *grpc.ServiceDesc, err error) {
	for _, m := range r.ordered {
		if strings.HasPrefix(m.Name, "/"+service.ServiceName+"/") {
			m.unary = func(context.Context, proto.Message, proto.Message) error { return err }
			m.stream = func(context.Context, proto.Message, Sink) error { return err }
		}
	}
}

// Method returns the method of that name, or nil.
func (r *Router) Method(name string) *Method { return r.methods[name] }

// Methods returns all methods, in the order that they were added.
func (r *Router) Methods() []*Method { return r.ordered }

// Handle answers a method of an added service in the gateway itself.
func Handle[Request, Reply proto.Message](r *Router, name string, handle func(context.Context, Request) (Reply, error)) {
	r.methods[name].unary = func(ctx context.Context, request, reply proto.Message) error {
		answer, err := handle(ctx, request.(Request))
		if err == nil {
			proto.Merge(reply, answer)
		}
		return err
	}
}

// Amend has change look at each reply of a method, or each message of its stream.
func Amend[Reply proto.Message](r *Router, name string, change func(Reply)) {
	m := r.methods[name]
	unary, stream := m.unary, m.stream
	m.unary = func(ctx context.Context, request, reply proto.Message) error {
		err := unary(ctx, request, reply)
		if err == nil {
			change(reply.(Reply))
		}
		return err
	}
	m.stream = func(ctx context.Context, request proto.Message, sink Sink) error {
		return stream(ctx, request, amendingSink[Reply]{sink, change})
	}
}

// Observe has answered told of each reply of a method, and of when its call began.
func Observe[Reply proto.Message](r *Router, name string, answered func(ctx context.Context, began time.Time, reply Reply)) {
	m := r.methods[name]
	unary := m.unary
	m.unary = func(ctx context.Context, request, reply proto.Message) error {
		began := time.Now()
		err := unary(ctx, request, reply)
		if err == nil {
			answered(ctx, began, reply.(Reply))
		}
		return err
	}
}

// Prepare has change look at, and perhaps refuse, the request of a stream.
func Prepare[Request proto.Message](r *Router, name string, change func(context.Context, Request) error) {
	m := r.methods[name]
	stream := m.stream
	m.stream = func(ctx context.Context, request proto.Message, sink Sink) error {
		if err := change(ctx, request.(Request)); err != nil {
			return err
		}
		return stream(ctx, request, sink)
	}
}

type amendingSink[Reply proto.Message] struct {
	Sink
	change func(Reply)
}

func (s amendingSink[Reply]) Send(message proto.Message) error {
	s.change(message.(Reply))
	return s.Sink.Send(message)
}

// Invoke calls a method for a generated client.
func (r *Router) Invoke(ctx context.Context, name string, request, reply any, _ ...grpc.CallOption) error {
	m := r.methods[name]
	if m == nil {
		return status.Errorf(codes.Unimplemented, "the gateway does not serve %s", name)
	}
	return m.Call(ctx, request.(proto.Message), reply.(proto.Message))
}

// NewStream refuses: inside the gateway, streams are read with Method.Follow.
func (r *Router) NewStream(_ context.Context, _ *grpc.StreamDesc, name string, _ ...grpc.CallOption) (grpc.ClientStream, error) {
	return nil, status.Errorf(codes.Unimplemented, "%s is a stream: follow it with GET", name)
}

func route(rule *annotations.HttpRule) (verb, path string) {
	for verb, path := range map[string]string{
		http.MethodGet: rule.GetGet(), http.MethodPost: rule.GetPost(), http.MethodPut: rule.GetPut(),
		http.MethodPatch: rule.GetPatch(), http.MethodDelete: rule.GetDelete(),
	} {
		if path != "" {
			return verb, path
		}
	}
	return "", ""
}

// validate applies the schema's rules. For a missing choice it lists the
// fields, which protovalidate's "exactly one field is required" does not.
func validate(request proto.Message) error {
	err := rpc.Validate(request)
	if err == nil {
		return nil
	}
	oneofs := request.ProtoReflect().Descriptor().Oneofs()
	for i := range oneofs.Len() {
		oneof := oneofs.Get(i)
		if strings.HasPrefix(status.Convert(err).Message(), string(oneof.Name())+": ") && !oneof.IsSynthetic() {
			return Invalid(string(oneof.Name()), "give one of %s", strings.Join(FieldNames(oneof.Fields()), ", "))
		}
	}
	return err
}

// Invalid returns an INVALID_ARGUMENT status that names a field and a cause.
func Invalid(field, format string, args ...any) error {
	return rpc.Status(core.Refuse(core.Invalid, strings.ToValidUTF8(field, "\uFFFD"), format, args...))
}

// FieldNames returns the fields' names as JSON has them.
func FieldNames(fields protoreflect.FieldDescriptors) (names []string) {
	for i := range fields.Len() {
		names = append(names, fields.Get(i).JSONName())
	}
	return names
}

// must is for look-ups in the compiled-in schema, which cannot fail.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
