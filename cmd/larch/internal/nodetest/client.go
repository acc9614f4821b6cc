// Package nodetest runs whole nodes for tests, in the test's process or as
// processes of the built binary, and talks to them as users do.
package nodetest

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"github.com/larchmesh/larch/gateway"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

const (
	// Patience bounds every wait. It is for a heavily loaded machine.
	Patience = 3 * time.Minute
	poll     = 100 * time.Millisecond
)

// Eventually waits until check returns nil, or fails the test with its last error.
func Eventually(t testing.TB, check func() error) {
	t.Helper()
	for deadline := time.Now().Add(Patience); ; time.Sleep(poll) {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("after %s: %v", Patience, err)
		}
	}
}

// Must fails the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A Client talks to one node's public API. Its methods use REST; Conn is for gRPC.
type Client struct {
	URL  string
	Conn *grpc.ClientConn
	t    testing.TB
}

// Dial returns a client that lasts as long as the test.
func Dial(t testing.TB, api gateway.Endpoints) *Client {
	t.Helper()
	conn, err := grpc.NewClient(api.GRPC, grpc.WithTransportCredentials(insecure.NewCredentials()))
	Must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return &Client{URL: api.URL, Conn: conn, t: t}
}

// A StatusError is an answer other than 200.
type StatusError struct {
	Code int
	Body string
}

func (e *StatusError) Error() string { return fmt.Sprintf("status %d: %s", e.Code, e.Body) }

// Do sends a request, and decodes its answer into reply unless that is nil.
// headers are names and values in turn.
func (c *Client) Do(method, path, body string, reply proto.Message, headers ...string) error {
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, method, c.URL+path, strings.NewReader(body))
	if err != nil {
		return err
	}
	for i := 0; i+1 < len(headers); i += 2 {
		request.Header.Set(headers[i], headers[i+1])
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	switch {
	case err != nil:
		return err
	case response.StatusCode != http.StatusOK:
		return &StatusError{response.StatusCode, string(text)}
	case reply == nil:
		return nil
	}
	return protojson.Unmarshal(text, reply)
}

// Get reads a path, waiting out a service that is away.
func (c *Client) Get(path string, reply proto.Message) {
	c.t.Helper()
	Eventually(c.t, func() error { return c.Do(http.MethodGet, path, "", reply) })
}

// WaitNode waits until the node is as want says, and returns it.
func (c *Client) WaitNode(what string, want func(*larchv1.Node) bool) *larchv1.Node {
	c.t.Helper()
	node := &larchv1.Node{}
	Eventually(c.t, func() error {
		if c.Get("/v1/node", node); !want(node) {
			return fmt.Errorf("%s is not %s: %v", c.URL, what, node)
		}
		return nil
	})
	return node
}

// Address waits until the node has an address.
func (c *Client) Address() string {
	c.t.Helper()
	return c.WaitNode("given an address", func(n *larchv1.Node) bool { return n.GetAddress() != "" }).GetAddress()
}

// Send hands the node a text.
func (c *Client) Send(to, text string) *larchv1.Message {
	c.t.Helper()
	request, err := protojson.Marshal(&larchv1.SendMessageRequest{To: to, Body: &larchv1.SendMessageRequest_Text{Text: text}})
	Must(c.t, err)
	message := &larchv1.Message{}
	Must(c.t, c.Do(http.MethodPost, "/v1/messages", string(request), message))
	return message
}

// Message returns a message as it stands.
func (c *Client) Message(id string) *larchv1.Message {
	c.t.Helper()
	message := &larchv1.Message{}
	c.Get("/v1/messages/"+id, message)
	return message
}

// WaitDelivered waits for a message's receipt.
func (c *Client) WaitDelivered(id string) {
	c.t.Helper()
	Eventually(c.t, func() error {
		if message := c.Message(id); message.GetState() != larchv1.MessageState_MESSAGE_STATE_DELIVERED {
			return fmt.Errorf("not delivered by %s: %v", c.URL, message)
		}
		return nil
	})
}

// Inbox counts the copies of each text that the node has received.
func (c *Client) Inbox() map[string]int {
	c.t.Helper()
	copies := map[string]int{}
	for page := (&larchv1.ListMessagesResponse{}); ; {
		c.Get("/v1/messages?direction=DIRECTION_IN&pageSize=1000&pageToken="+url.QueryEscape(page.GetNextPageToken()), page)
		for _, message := range page.GetMessages() {
			copies[message.GetText()]++
		}
		if page.GetNextPageToken() == "" {
			return copies
		}
	}
}
