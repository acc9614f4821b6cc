package gateway

import (
	"context"
	"flag"
	"fmt"
	"net/url"
	"strings"

	"github.com/skip2/go-qrcode"

	"github.com/larchmesh/larch/gateway/console"
	"github.com/larchmesh/larch/gateway/internal/access"
	"github.com/larchmesh/larch/gateway/internal/api"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

func init() {
	extensions = append(extensions, func(flags *flag.FlagSet) mount {
		jaeger := flags.String("jaeger-url", "", "the `URL` at which a browser finds Jaeger, for the console's links to traces")
		return func(s *server) error { return mountConsole(s, *jaeger) }
	})
}

func mountConsole(s *server, jaeger string) error {
	jaeger, err := parseJaegerURL(jaeger)
	if err != nil {
		return err
	}
	pages, err := console.Handler()
	if err != nil {
		return err
	}
	// The pages tell nothing about the node, and must load to ask for a token.
	s.handleGet("/{$}", access.Public, pages.ServeHTTP)
	s.handleGet("/console/", access.Public, pages.ServeHTTP)

	publish(s, &larchv1.ConsoleService_ServiceDesc, nil, larchv1.NewConsoleServiceClient, larchv1.RegisterConsoleServiceHandlerClient)
	api.Handle(s.api, larchv1.ConsoleService_GetConsoleSettings_FullMethodName,
		func(context.Context, *larchv1.GetConsoleSettingsRequest) (*larchv1.ConsoleSettings, error) {
			return &larchv1.ConsoleSettings{JaegerUrl: jaeger, Directory: s.dhtd != nil, VirtualAir: s.settings.Ether != ""}, nil
		})
	api.Handle(s.api, larchv1.ConsoleService_GetAddressCode_FullMethodName, s.addressCode)
	return nil
}

// parseJaegerURL refuses what would not work as the start of a link, and
// credentials, which every reader of the API would see.
func parseJaegerURL(text string) (string, error) {
	if text = strings.TrimSpace(text); text == "" {
		return "", nil
	}
	u, err := url.Parse(text)
	if err != nil || (u.Scheme != "http" && u.Scheme != "https") || u.Host == "" || u.User != nil || strings.ContainsAny(text, "?#") {
		return "", fmt.Errorf("--jaeger-url: want an address such as %s, without a user, query or fragment", "http://mast.local:16686")
	}
	return strings.TrimRight(u.String(), "/"), nil
}

func (s *server) addressCode(ctx context.Context, _ *larchv1.GetAddressCodeRequest) (*larchv1.AddressCode, error) {
	node, err := larchv1.NewRoutedServiceClient(s.routed).GetNode(ctx, &larchv1.GetNodeRequest{})
	if err != nil {
		return nil, err
	}
	if node.GetAddress() == "" {
		return nil, core.Refuse(core.Precondition, "", "this node has no address yet")
	}
	symbol, err := qrcode.New(node.GetAddress(), qrcode.Medium)
	if err != nil {
		return nil, err
	}
	code := &larchv1.AddressCode{Text: node.GetAddress()}
	for _, modules := range symbol.Bitmap() {
		row := []byte(strings.Repeat("0", len(modules)))
		for i, dark := range modules {
			if dark {
				row[i] = '1'
			}
		}
		code.Rows = append(code.Rows, string(row))
	}
	return code, nil
}
