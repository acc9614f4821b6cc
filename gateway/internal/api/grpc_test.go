package api

import (
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

func FuzzDecode(f *testing.F) {
	var router Router
	router.Add(&larchv1.MessageService_ServiceDesc, nil)
	method := router.Method(larchv1.MessageService_SendMessage_FullMethodName)
	f.Add([]byte("\x0a\x011\x12\x02hi"))
	f.Add([]byte("\x22\x05\x0a\x03\x0a\x01\xff"))
	f.Fuzz(func(t *testing.T, wire []byte) {
		request, err := method.decode(wire)
		if err == nil {
			if _, err := proto.Marshal(request); err != nil {
				t.Errorf("%x was accepted, but cannot be passed on: %v", wire, err)
			}
		} else if status.Code(err) != codes.InvalidArgument {
			t.Errorf("%x: %v", wire, err)
		}
	})
}
