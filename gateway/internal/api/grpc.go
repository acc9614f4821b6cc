package api

import (
	"context"
	"fmt"
	"unicode/utf8"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/known/emptypb"
)

// MaxDepth bounds the nesting of a request.
const MaxDepth = 16

// Register serves every method over gRPC.
//
// gRPC answers a request that it cannot decode with INTERNAL. So requests are
// received as the unknown fields of an empty message, and decoded here.
func (r *Router) Register(server grpc.ServiceRegistrar) {
	for _, service := range r.services {
		desc := grpc.ServiceDesc{ServiceName: service.ServiceName, Metadata: service.Metadata}
		prefix := "/" + service.ServiceName + "/"
		for _, method := range service.Methods {
			method.Handler = r.methods[prefix+method.MethodName].serveUnary
			desc.Methods = append(desc.Methods, method)
		}
		for _, stream := range service.Streams {
			stream.Handler = r.methods[prefix+stream.StreamName].serveStream
			desc.Streams = append(desc.Streams, stream)
		}
		server.RegisterService(&desc, nil)
	}
}

func (m *Method) serveUnary(_ any, ctx context.Context, receive func(any) error, intercept grpc.UnaryServerInterceptor) (any, error) { //nolint:revive // gRPC's order of arguments
	raw := &emptypb.Empty{}
	if err := receive(raw); err != nil {
		return nil, err
	}
	return intercept(ctx, raw, &grpc.UnaryServerInfo{FullMethod: m.Name}, func(ctx context.Context, _ any) (any, error) {
		request, err := m.decode(raw.ProtoReflect().GetUnknown())
		if err != nil {
			return nil, err
		}
		reply := m.output.New().Interface()
		return reply, m.Call(ctx, request, reply)
	})
}

func (m *Method) serveStream(_ any, stream grpc.ServerStream) error {
	raw := &emptypb.Empty{}
	if err := stream.RecvMsg(raw); err != nil {
		return err
	}
	request, err := m.decode(raw.ProtoReflect().GetUnknown())
	if err != nil {
		return err
	}
	return m.Follow(stream.Context(), request, grpcSink{stream})
}

type grpcSink struct{ stream grpc.ServerStream }

func (s grpcSink) Open() error                      { return s.stream.SendHeader(nil) }
func (s grpcSink) Send(message proto.Message) error { return s.stream.SendMsg(message) }

func (m *Method) decode(wire []byte) (proto.Message, error) {
	if err := checkWire(wire, m.input.Descriptor(), "", 1); err != nil {
		return nil, err
	}
	request := m.NewRequest()
	if err := proto.Unmarshal(wire, request); err != nil {
		return nil, Invalid("request", "it is not a %s", m.input.Descriptor().Name())
	}
	return request, nil
}

// checkWire names the first field that is unknown or not UTF-8. An unknown one
// is refused because ignoring it would silently drop a newer client's wish.
func checkWire(wire []byte, message protoreflect.MessageDescriptor, path string, depth int) error {
	if depth > MaxDepth {
		return Invalid(path, "nested more than %d deep", MaxDepth)
	}
	for len(wire) > 0 {
		number, kind, size := protowire.ConsumeField(wire)
		if size < 0 {
			return Invalid("request", "it is not a %s", message.Name())
		}
		field := message.Fields().ByNumber(number)
		if field == nil {
			return Invalid(fmt.Sprintf("%s%d", path, number), "%s has no field of this number in this release", message.Name())
		}
		if kind == protowire.BytesType {
			_, _, tagSize := protowire.ConsumeTag(wire)
			value, _ := protowire.ConsumeBytes(wire[tagSize:])
			name := path + string(field.Name())
			if field.Kind() == protoreflect.StringKind && !utf8.Valid(value) {
				return Invalid(name, "not valid UTF-8")
			}
			if field.Message() != nil {
				if err := checkWire(value, field.Message(), name+".", depth+1); err != nil {
					return err
				}
			}
		}
		wire = wire[size:]
	}
	return nil
}
