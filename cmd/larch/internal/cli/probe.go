package cli

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/larchmesh/larch/cmd/larch/internal/client"
	"github.com/larchmesh/larch/cmd/larch/internal/display"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/services/clock"
)

const (
	// probeTimeout allows for many hops at a slow modem's pace.
	probeTimeout = 2 * time.Minute
	maxPings     = 10_000
	timeoutUsage = "wait this `duration` for an answer"
)

func init() {
	register(groupClient, newPingCommand)
	register(groupClient, newTraceCommand)
}

// probe makes a call that waits for another node. No answer is an error of the
// kind client.Undelivered.
func probe[Answer any](ctx context.Context, timeout time.Duration, who string, call func(context.Context) (Answer, error)) (Answer, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	answer, err := call(ctx)
	if err != nil && expired(ctx) {
		err = client.Errorf(client.Undelivered, "no answer from %s within %s; --timeout waits longer", who, display.Duration(timeout))
	} else if status.Code(err) == codes.DeadlineExceeded {
		err = client.Errorf(client.Undelivered, "%s", client.Reason(err))
	}
	return answer, err
}

// A pingReport is what "larch ping --json" prints.
type pingReport struct {
	To       string    `json:"to"`
	Sent     int       `json:"sent"`
	Answered int       `json:"answered"`
	Replies  []apiJSON `json:"replies"`
}

type pingCommand struct {
	count             int
	interval, timeout time.Duration
}

func newPingCommand() *cobra.Command {
	c := &pingCommand{interval: time.Second, timeout: probeTimeout}
	cmd := &cobra.Command{
		Use:     "ping NODE",
		Short:   "Measure the round trip to a node",
		Long:    "Measures the round trip to a node: once, since airtime is scarce. Exits with 6 if no ping is answered.",
		Example: "  larch ping ridge\n  larch ping 3fa85f64 --count 5 --interval 10s",
		Args:    takes(1, 1),
	}
	talksToNode(cmd, c.run, offerNodes)
	cmd.Flags().IntVarP(&c.count, "count", "c", 1, "the `number` of pings")
	durationFlag(cmd, &c.interval, "interval", "the `duration` between an answer and the next ping")
	durationFlag(cmd, &c.timeout, "timeout", timeoutUsage)
	return cmd
}

func (c *pingCommand) run(ctx context.Context, r *remote, args []string) error {
	if c.count < 1 || c.count > maxPings {
		return badInput("--count is %d: want 1 to %d", c.count, maxPings)
	}
	book, to, err := r.resolveNode(ctx, args[0])
	if err != nil {
		return err
	}
	report := pingReport{To: to, Replies: []apiJSON{}}
	var trips []time.Duration
	var silence error
	for report.Sent < c.count && (report.Sent == 0 || clock.Sleep(ctx, c.interval) == nil) {
		reply, err := probe(ctx, c.timeout, book.Label(to), func(ctx context.Context) (*larchv1.PingResponse, error) {
			return r.Ping(ctx, &larchv1.PingRequest{To: to})
		})
		if ctx.Err() != nil {
			silence = cmp.Or(silence, ctx.Err())
			break
		}
		if _, fromNode := status.FromError(err); err != nil && fromNode {
			return err
		}
		if report.Sent++; err != nil {
			if silence = err; c.count > 1 {
				r.note(err.Error())
			}
			continue
		}
		trip := reply.GetRoundTrip().AsDuration()
		report.Answered, report.Replies, trips = report.Answered+1, append(report.Replies, apiJSON{reply}), append(trips, trip)
		if !r.asJSON {
			r.out.Line("%s answered in %s", book.Label(to), display.List(display.Duration(trip), hopsText(reply.Hops), signalText(reply.GetSignal())))
		}
	}
	if r.asJSON {
		err = writeJSON(r.cmd.OutOrStdout(), report)
	} else if c.count > 1 {
		r.out.Line("%d of %d answered%s", report.Answered, report.Sent, spreadOf(trips))
	}
	if report.Answered == 0 {
		return silence
	}
	return err
}

func spreadOf(trips []time.Duration) string {
	if len(trips) < 2 {
		return ""
	}
	slices.Sort(trips)
	median := (trips[(len(trips)-1)/2] + trips[len(trips)/2]) / 2
	return fmt.Sprintf("; fastest %s, median %s, slowest %s", display.Duration(trips[0]), display.Duration(median), display.Duration(trips[len(trips)-1]))
}

func newTraceCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "trace NODE",
		Aliases: []string{"traceroute"},
		Short:   "Show each hop to a node and back, with its signal",
		Long: "Shows the nodes on the way to a node and back, each with the signal-to-noise ratio at which\n" +
			"it heard the one before. Exits with 6 if no answer comes.",
		Example: "  larch trace ridge\n  larch trace 0x0ABC --hop-limit 3",
		Args:    takes(1, 1),
	}
	request, timeout := &larchv1.TracerouteRequest{}, probeTimeout
	talksToNode(cmd, func(ctx context.Context, r *remote, args []string) error {
		book, to, err := r.resolveNode(ctx, args[0])
		if err != nil {
			return err
		}
		request.To = to
		route, err := probe(ctx, timeout, book.Label(to), func(ctx context.Context) (*larchv1.TracerouteResponse, error) {
			return r.Traceroute(ctx, request)
		})
		if err != nil {
			return err
		}
		return r.result(route, func() {
			peers, _ := book.Peers(ctx) // they only complete the hops' addresses
			r.table("WAY, HOP, ADDRESS, NAME, SNR", append(hopRows(book, peers, "out", route.GetOutward()), hopRows(book, peers, "back", route.GetBack())...),
				"The answer names no hops.")
			r.out.Line("%s answered in %s", book.Label(to), display.Duration(route.GetRoundTrip().AsDuration()))
		})
	}, offerNodes)
	durationFlag(cmd, &timeout, "timeout", timeoutUsage)
	numberFlag(cmd, &request.HopLimit, "hop-limit", math.MaxUint8, "the largest `number` of relays to pass")
	cmd.Flags().BoolVar(&request.Urgent, "urgent", false, "send ahead of other traffic")
	return cmd
}

func hopRows(book *client.Book, peers []*client.Peer, way string, hops []*larchv1.Hop) (rows display.Rows) {
	for i, hop := range hops {
		address, snr := hop.GetAddress(), ""
		if book.Literal(address) == "" { // only its start went on the air
			matches := slices.DeleteFunc(slices.Clone(peers), func(peer *client.Peer) bool { return !strings.HasPrefix(peer.Address, hop.GetAddress()) })
			if address += "…"; len(matches) == 1 {
				address = matches[0].Address
			}
		}
		if hop.Snr != nil {
			snr = fmt.Sprintf("%.1f dB", hop.GetSnr())
		}
		rows.Add(way, fmt.Sprint(i+1), address, nameOrSelf(book, address), snr)
	}
	return rows
}

func nameOrSelf(book *client.Book, address string) string {
	if address == book.Node.GetAddress() {
		return "this node"
	}
	return book.Name(address)
}
