// Command go sends a text over gRPC and waits for its receipt.
//
//	go run ./examples/go 127.0.0.1:9090 ADDRESS 'gate open'
//
// If the node requires a token, put it in LARCH_TOKEN.
package main

import (
	"context"
	"fmt"
	"log"
	"os"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"

	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

func main() {
	if len(os.Args) != 4 {
		log.Fatal("want three arguments: GATEWAY ADDRESS TEXT")
	}
	if err := send(context.Background(), os.Args[1], os.Args[2], os.Args[3]); err != nil {
		log.Fatal(err)
	}
}

func send(ctx context.Context, gateway, to, text string) error {
	conn, err := grpc.NewClient(gateway, grpc.WithTransportCredentials(insecure.NewCredentials()))
	if err != nil {
		return err
	}
	defer conn.Close()
	ctx = metadata.AppendToOutgoingContext(ctx, "authorization", "Bearer "+os.Getenv("LARCH_TOKEN"))
	messages := larchv1.NewMessageServiceClient(conn)

	// Events from this cursor on include all that happens to the message.
	page, err := messages.ListMessages(ctx, &larchv1.ListMessagesRequest{PageSize: 1})
	if err != nil {
		return err
	}
	sent, err := messages.SendMessage(ctx, &larchv1.SendMessageRequest{To: to, Body: &larchv1.SendMessageRequest_Text{Text: text}})
	if err != nil {
		return err
	}
	events, err := messages.StreamEvents(ctx, &larchv1.StreamEventsRequest{Cursor: page.GetCursor()})
	if err != nil {
		return err
	}
	for {
		event, err := events.Recv()
		if err != nil {
			return err
		}
		message := event.GetMessage()
		if message.GetId() != sent.GetId() {
			continue
		}
		fmt.Println(message.GetState(), message.GetReason())
		switch state := message.GetState(); {
		case state == larchv1.MessageState_MESSAGE_STATE_FAILED, state == larchv1.MessageState_MESSAGE_STATE_CANCELLED:
			return fmt.Errorf("not delivered: %s", message.GetReason())
		case state == larchv1.MessageState_MESSAGE_STATE_DELIVERED, state == larchv1.MessageState_MESSAGE_STATE_SENT && !message.GetReceipt():
			return nil
		}
	}
}
