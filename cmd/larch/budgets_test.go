package main

import (
	"bufio"
	"cmp"
	"flag"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/larchmesh/larch/cmd/larch/internal/node"
	"github.com/larchmesh/larch/cmd/larch/internal/nodetest"
	"github.com/larchmesh/larch/gateway"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

var budgetScale = flag.Float64("budget-scale", 1, "shortens or lengthens BenchmarkBudgets")

const (
	budgetIdle     = time.Minute
	budgetLoad     = 10 * time.Second
	budgetMessages = 200
	budgetReaders  = 16
)

func budgetScaled[T int | time.Duration](full T) T { return T(float64(full) * *budgetScale) }

// A budgetNode is "larch up" on the default modem, with one neighbour.
type budgetNode struct {
	*nodetest.Client
	process *nodetest.Process
	peer    string
	b       *testing.B
}

func startBudgetNode(b *testing.B, env []string) (n budgetNode, stop func()) {
	dir, port := b.TempDir(), nodetest.FreePorts(b, 5)
	air, secret := fmt.Sprintf("127.0.0.1:%d", port+4), filepath.Join(dir, "secret")
	ether := nodetest.Run(b, nil, "ether", "--ether", air, "--line", "near,far", "--data", dir, "--secret-file", secret)
	ether.Await("serving the virtual air")
	up := func(name string, port int, env []string) (*nodetest.Process, *nodetest.Client) {
		process := nodetest.Run(b, env, "up", "--name", name, "--ether", air, "--secret-file", secret, "--data", filepath.Join(dir, name),
			"--port", strconv.Itoa(port), "--grpc-port", strconv.Itoa(port+1), "--duty", "1", "--read-rate", "1000000")
		process.Await("the node is up")
		return process, nodetest.Dial(b, gateway.Endpoints{URL: fmt.Sprintf("http://127.0.0.1:%d", port), GRPC: fmt.Sprintf("127.0.0.1:%d", port+1)})
	}
	n.process, n.Client = up("near", port, env)
	far, peer := up("far", port+2, nil)
	n.peer, n.b = peer.Address(), b
	// A node that has worked holds more than one that has only started.
	n.WaitDelivered(n.Send(n.peer, "warming up").GetId())
	nodetest.Must(b, n.Do("GET", "/metrics", "", nil))
	return n, func() { n.process.Stop(); far.Stop(); ether.Stop() }
}

func (n budgetNode) proc(file string) string {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/%s", n.process.PID(), file))
	nodetest.Must(n.b, err)
	return string(text)
}

// cpu returns the processor time of all the node's threads so far.
func (n budgetNode) cpu() (total time.Duration) {
	threads, err := os.ReadDir(fmt.Sprintf("/proc/%d/task", n.process.PID()))
	nodetest.Must(n.b, err)
	for _, thread := range threads {
		var spent time.Duration
		_, err := fmt.Sscan(n.proc("task/"+thread.Name()+"/schedstat"), &spent)
		nodetest.Must(n.b, err)
		total += spent
	}
	return total
}

func (n budgetNode) residentMB() (kB float64) {
	_, rest, _ := strings.Cut(n.proc("status"), "VmRSS:")
	_, err := fmt.Sscan(rest, &kB)
	nodetest.Must(n.b, err)
	return kB * 1024 / 1e6
}

// readRepeatedly GETs a path over several connections for as long as more says.
// It is lean, as it shares the processor with the node.
func readRepeatedly(b *testing.B, url, path string, more func() bool) {
	var readers errgroup.Group
	request := []byte("GET " + path + " HTTP/1.1\r\nHost: localhost\r\n\r\n")
	for range budgetReaders {
		conn, err := net.Dial("tcp", strings.TrimPrefix(url, "http://"))
		nodetest.Must(b, err)
		readers.Go(func() error {
			defer conn.Close()
			for answers := bufio.NewReader(conn); more(); {
				if _, err := conn.Write(request); err != nil {
					return err
				}
				response, err := http.ReadResponse(answers, nil)
				if err != nil {
					return err
				}
				_, err = io.Copy(io.Discard, response.Body)
				if err := cmp.Or(err, response.Body.Close()); err != nil {
					return err
				}
				if response.StatusCode != http.StatusOK {
					return fmt.Errorf("GET %s: %s", path, response.Status)
				}
			}
			return nil
		})
	}
	nodetest.Must(b, readers.Wait())
}

func (n budgetNode) reads(path string) string {
	var reads atomic.Int64
	began, before := time.Now(), n.cpu()
	readRepeatedly(n.b, n.URL, path, func() bool { return time.Since(began) < budgetScaled(budgetLoad) && reads.Add(1) > 0 })
	return fmt.Sprintf("%.0f/s, %d µs each", float64(reads.Load())/time.Since(began).Seconds(), (n.cpu()-before).Microseconds()/reads.Load())
}

// A timedSend is one message, sent after the one before it was confirmed.
type timedSend struct {
	trace      string
	began      time.Time
	toAir      time.Duration
	radiodCall time.Duration // a round trip to radiod, through the gateway
}

// sends returns those that found the channel free, and the processor time of each.
func (n budgetNode) sends() (free []timedSend, cpu time.Duration) {
	const quiet = 300 * time.Millisecond // outlasts the hush after a frame
	events, err := larchv1.NewMessageServiceClient(n.Conn).StreamEvents(n.b.Context(), &larchv1.StreamEventsRequest{})
	nodetest.Must(n.b, err)
	_, err = events.Header()
	nodetest.Must(n.b, err)
	for range budgetScaled(budgetMessages) {
		time.Sleep(2 * quiet)
		s := timedSend{began: time.Now()}
		nodetest.Must(n.b, n.Do("GET", "/v1/radio", "", nil))
		s.radiodCall = time.Since(s.began)

		before := n.cpu()
		s.began = time.Now()
		sent := n.Send(n.peer, "the gate is open")
		for message := sent; message.GetId() != sent.GetId() || message.GetState() != stateDelivered; {
			event, err := events.Recv()
			nodetest.Must(n.b, err)
			message = event.GetMessage()
		}
		cpu += n.cpu() - before

		capture := &larchv1.ListFramesResponse{}
		n.Get("/v1/radio/frames?limit=20", capture)
		frames := slices.DeleteFunc(capture.GetFrames(), func(f *larchv1.Frame) bool { return f.GetTime().AsTime().Before(s.began.Add(-quiet)) })
		if first := frames[0]; first.GetKind() == "data" {
			s.trace, s.toAir = sent.GetTraceId(), first.GetTime().AsTime().Add(-first.GetAirtime().AsDuration()).Sub(s.began)
			free = append(free, s)
		}
	}
	return free, cpu / time.Duration(budgetScaled(budgetMessages))
}

func budgetSpread(values []time.Duration) string {
	if len(values) == 0 {
		return "no samples"
	}
	slices.Sort(values)
	rank := func(percent int) float64 { return values[(percent*len(values)+99)/100-1].Seconds() * 1000 }
	return fmt.Sprintf("p50 %.1f, p99 %.1f ms", rank(50), rank(99))
}

// splitLatency tells by their spans where the sends' time went.
func splitLatency(receiver *otlpReceiver, sends []timedSend) (software, backOff, whole []time.Duration) {
	for _, s := range sends {
		spans := receiver.trace(s.trace)
		slices.SortFunc(spans, func(a, b seenSpan) int { return a.start.Compare(b.start) })
		queued := slices.IndexFunc(spans, func(s seenSpan) bool { return s.service == "syncd" })
		sent := slices.IndexFunc(spans, func(s seenSpan) bool { return s.service == "radiod" })
		if queued < 0 || sent < 0 {
			continue
		}
		lead, _ := time.ParseDuration(spans[sent].tags["larch.radio.lead_s"] + "s") // an exponent means next to nothing
		atRadiod := spans[sent].start.Add(-lead)
		// syncd's call to radiod cannot be told from the back-off, so a longer call stands in for it.
		software = append(software, spans[queued].start.Sub(s.began)+s.radiodCall)
		backOff, whole = append(backOff, atRadiod.Sub(spans[queued].start)), append(whole, atRadiod.Sub(s.began))
	}
	return software, backOff, whole
}

// BenchmarkBudgets prints a table of what a node costs, without and with export.
func BenchmarkBudgets(b *testing.B) {
	nodetest.Binary(b)
	receiver := startOTLPReceiver(b)
	var order []string
	cells := map[string][2]string{}
	for column, env := range [][]string{nil, {"OTEL_EXPORTER_OTLP_ENDPOINT=" + receiver.url}} {
		note := func(row, format string, args ...any) {
			pair, known := cells[row]
			if !known {
				order = append(order, row)
			}
			pair[column] = fmt.Sprintf(format, args...)
			cells[row] = pair
		}
		n, stop := startBudgetNode(b, env)
		began, before := time.Now(), n.cpu()
		time.Sleep(budgetScaled(budgetIdle))
		note("Idle, resident | under 60 MB", "%.1f MB", n.residentMB())
		note("Idle, share of a core | under 1%", "%.2f%%", 100*(n.cpu()-before).Seconds()/time.Since(began).Seconds())

		sends, cpu := n.sends()
		note("`GET /v1/node` | 5,000/s", "%s", n.reads("/v1/node"))
		note("`GET /v1/messages/{id}` | 5,000/s", "%s", n.reads("/v1/messages/"+n.Send(n.peer, "read me").GetId()))
		note("`GET /v1/messages?pageSize=10` |", "%s", n.reads("/v1/messages?pageSize=10"))
		note("`GET /metrics` |", "%s", n.scrapes())
		stop()

		var toAir []time.Duration
		for _, s := range sends {
			toAir = append(toAir, s.toAir)
		}
		note("Sender's processor time per message |", "%.1f ms", cpu.Seconds()*1000)
		note("Sends that found the channel free |", "%d of %d", len(sends), budgetScaled(budgetMessages))
		note("API call to first symbol |", "%s", budgetSpread(toAir))
		if env != nil {
			software, backOff, whole := splitLatency(receiver, sends)
			note("API call to radiod | p99 under 25 ms", "%s", budgetSpread(whole))
			note("... the software's share |", "%s", budgetSpread(software))
			note("... CSMA's back-off |", "%s", budgetSpread(backOff))
		}
	}
	fmt.Println("\n| Figure | Target | No export | With OTLP export |\n|---|---|---|---|")
	for _, row := range order {
		fmt.Printf("| %s | %s | %s |\n", row, cells[row][0], cells[row][1])
	}
	b.ReportMetric(0, "ns/op")
}

func (n budgetNode) scrapes() string {
	const scrapes = 50
	before := n.cpu()
	for range scrapes {
		nodetest.Must(n.b, n.Do("GET", "/metrics", "", nil))
	}
	return fmt.Sprintf("%.1f ms each", (n.cpu()-before).Seconds()*1000/scrapes)
}

// BenchmarkRESTRead runs the node in this process, for -cpuprofile.
func BenchmarkRESTRead(b *testing.B) {
	n := nodetest.StartMesh(b, node.Line(2), nil, "--read-rate=1000000").Clients[0]
	for name, path := range map[string]string{"node": "/v1/node", "message": "/v1/messages/" + n.Send("broadcast", "read me").GetId()} {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			var reads atomic.Int64
			readRepeatedly(b, n.URL, path, func() bool { return reads.Add(1) <= int64(b.N) })
		})
	}
}
