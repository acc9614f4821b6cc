#!/usr/bin/python3
"""Sends a text over gRPC and waits for its receipt.

    examples/python/send.py 127.0.0.1:9090 ADDRESS 'gate open'

If the node requires a token, put it in LARCH_TOKEN.
"""

import sys

import grpc

import larch


def send(gateway: str, to: str, text: str) -> None:
    messages = larch.service(gateway, "MessageService")
    # Events from this cursor on include all that happens to the message.
    cursor = messages.ListMessages(page_size=1).cursor
    sent = messages.SendMessage(to=to, text=text)
    states = sent.DESCRIPTOR.fields_by_name["state"].enum_type.values_by_number

    for event in messages.StreamEvents(cursor=cursor):
        message = event.message
        if message.id != sent.id:
            continue
        state = states[message.state].name
        print(state, message.reason)
        if state in ("MESSAGE_STATE_FAILED", "MESSAGE_STATE_CANCELLED"):
            sys.exit("not delivered: " + message.reason)
        if state == "MESSAGE_STATE_DELIVERED" or (state == "MESSAGE_STATE_SENT" and not message.receipt):
            return


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit("want three arguments: GATEWAY ADDRESS TEXT")
    try:
        send(*sys.argv[1:])
    except grpc.RpcError as error:
        sys.exit(error.details())
