package deploy_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"
)

const (
	// sendInterval keeps frames in flight at each kill, within the 10% duty limit.
	sendInterval   = 1500 * time.Millisecond
	probeInterval  = 3 * time.Second
	stateDelivered = "MESSAGE_STATE_DELIVERED"
)

// An api is one node's REST port.
type api struct{ url, token string }

type message struct{ ID, Text, State, Reason string }

type nodeStatus struct {
	Address, Version string
	Services         []struct {
		Serving bool
		Problem string
	}
}

func (a api) call(method, path, body string, reply any) error {
	request, err := http.NewRequest(method, a.url+path, strings.NewReader(body))
	if err != nil {
		return err
	}
	if a.token != "" {
		request.Header.Set("Authorization", "Bearer "+a.token)
	}
	response, err := (&http.Client{Timeout: 30 * time.Second}).Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	switch {
	case err != nil:
		return err
	case response.StatusCode != http.StatusOK:
		return fmt.Errorf("status %d from %s: %s", response.StatusCode, path, text)
	case reply == nil:
		return nil
	}
	return json.Unmarshal(text, reply)
}

// serving returns the node once all of its services are.
func (a api) serving(t *testing.T) (node nodeStatus) {
	t.Helper()
	eventually(t, func() error {
		node = nodeStatus{}
		if err := a.call(http.MethodGet, "/v1/node", "", &node); err != nil {
			return err
		}
		for _, service := range node.Services {
			if !service.Serving {
				return fmt.Errorf("%s: %s", a.url, service.Problem)
			}
		}
		return nil
	})
	return node
}

func (a api) messages(direction string) ([]message, error) {
	var page struct {
		Messages      []message
		NextPageToken string
	}
	err := a.call(http.MethodGet, "/v1/messages?pageSize=1000&direction="+direction, "", &page)
	if err == nil && page.NextPageToken != "" {
		err = fmt.Errorf("%s has more than one page of messages", a.url)
	}
	return page.Messages, err
}

// A flow is the messages from one node to another.
type flow struct {
	from, to api
	address  string

	mu       sync.Mutex
	accepted map[string]bool // by text
}

// send is safe to repeat with the same text, as a client must after a lost answer.
func (f *flow) send(text string) (sent message, err error) {
	err = f.from.call(http.MethodPost, "/v1/messages", fmt.Sprintf(`{"to": %q, "text": %q, "idempotencyKey": %q}`, f.address, text, text), &sent)
	f.mu.Lock()
	defer f.mu.Unlock()
	f.accepted[text] = f.accepted[text] || err == nil
	return sent, err
}

// confirm sends one message and waits for its receipt.
func (f *flow) confirm(t *testing.T, text string) {
	t.Helper()
	eventually(t, func() error {
		sent, err := f.send(text)
		if err == nil && sent.State != stateDelivered {
			err = fmt.Errorf("no receipt: %+v", sent)
		}
		return err
	})
}

// awaitAnyReceipt sends new messages until one of them is confirmed. One alone would
// not do: it may collide on the air, and then times a retry instead of a recovery.
func (f *flow) awaitAnyReceipt(t *testing.T, topic string) {
	t.Helper()
	started := time.Now()
	eventually(t, func() (err error) {
		for number := range 1 + int(time.Since(started)/probeInterval) {
			var sent message
			if sent, err = f.send(fmt.Sprint(topic, " ", number)); sent.State == stateDelivered {
				return nil
			}
			err = errors.Join(err, fmt.Errorf("no receipt: %+v", sent))
		}
		return err
	})
}

// keepSending offers each message until it is accepted, and the next after that.
func (f *flow) keepSending(stop <-chan struct{}) {
	for number := 0; ; {
		if _, err := f.send(fmt.Sprint("reading ", number)); err == nil {
			number++
		}
		select {
		case <-stop:
			return
		case <-time.After(sendInterval):
		}
	}
}

// checkEachArrivedOnce returns the number of accepted messages.
func (f *flow) checkEachArrivedOnce(t *testing.T) int {
	t.Helper()
	for text, accepted := range f.accepted {
		if !accepted {
			f.confirm(t, text)
		}
	}
	eventually(t, func() error {
		outbox, err := f.from.messages("DIRECTION_OUT")
		if err == nil && len(outbox) != len(f.accepted) {
			t.Fatalf("%s accepted %d messages and has %d", f.from.url, len(f.accepted), len(outbox))
		}
		for _, sent := range outbox {
			if sent.State != stateDelivered {
				return fmt.Errorf("no receipt: %+v", sent)
			}
		}
		return err
	})
	inbox, err := f.to.messages("DIRECTION_IN")
	must(t, err)
	copies := map[string]int{}
	for _, received := range inbox {
		copies[received.Text]++
	}
	for text := range f.accepted {
		if copies[text] != 1 {
			t.Errorf("%q reached %s %d times", text, f.to.url, copies[text])
		}
	}
	return len(f.accepted)
}
