#!/bin/sh
# Sends a text over REST and waits for its receipt. Needs curl and jq.
#
#   examples/curl/send.sh http://127.0.0.1:8080 ADDRESS 'gate open'
#
# If the node requires a token, put it in LARCH_TOKEN.
set -eu
[ $# -eq 3 ] || { echo "want three arguments: URL ADDRESS TEXT" >&2; exit 2; }
url=${1%/}

api() { curl --silent --show-error --fail-with-body --header "Authorization: Bearer ${LARCH_TOKEN:-}" "$@"; }
field() { printf '%s' "$message" | jq -r ".$1"; }
fail() { echo "$1" >&2; exit 1; }

request=$(jq -n --arg to "$2" --arg text "$3" '{to: $to, text: $text}')
message=$(api "$url/v1/messages" --data "$request") || fail "${message:-not sent}"

while :; do
	echo "$(field state) $(field reason)"
	case "$(field state) receipt=$(field receipt)" in
	*DELIVERED* | *"SENT receipt=false") exit 0 ;;
	*FAILED* | *CANCELLED*) fail "not delivered: $(field reason)" ;;
	*QUEUED* | *SENT*) ;;
	*) fail "$url is not a node's REST address" ;;
	esac
	sleep 1
	message=$(api "$url/v1/messages/$(field id)")
done
