package mesher

import (
	"encoding/hex"
	"fmt"
)

// Sizes in bytes.
const (
	PacketOverhead = 20
	UpdateOverhead = 17
	RouteSize      = 10
	HeardSize      = 4
)

// Unreachable is the hop count of a poisoned route.
const Unreachable = 255

// An Update offers the sender's routes to its neighbours. One that holds only
// poisoned routes has the type RoutePoison.
type Update struct {
	Type   Type `json:"type"`
	Origin Node `json:"origin"`
	// Time is the sender's clock in milliseconds, and stamps the route to it.
	Time   uint32  `json:"time_ms"`
	Routes []Route `json:"routes"`

	Heard []Heard `json:"heard"`
	// Boot changes when the sender restarts.
	Boot uint16 `json:"boot"`
	// Load is how full the sender's queue is, in percent.
	Load uint8 `json:"load"`
	// The sender speaks at least every Hello seconds, and repeats its whole table
	// after at most Rounds such intervals.
	Hello  uint16 `json:"hello_s"`
	Rounds uint16 `json:"table_rounds"`
}

// A Route is one entry of an Update.
type Route struct {
	Destination Node  `json:"destination"`
	Hops        uint8 `json:"hops"`
	Quality     uint8 `json:"link_quality"`
	NextHop     Node  `json:"next_hop"`
	// Stamp is the Time of the destination's own update that the route stems from.
	Stamp uint32 `json:"timestamp"`
}

// Heard says how well the sender of an Update hears a neighbour.
type Heard struct {
	Node    Node  `json:"node"`
	Quality uint8 `json:"link_quality"`
	// Mutual is 1 once the sender knows that the neighbour hears it too.
	Mutual uint8 `json:"mutual"`
}

// Kind returns the frame's type.
func (u *Update) Kind() Type { return u.Type }

func (u *Update) fields(c *codec) {
	c.node(&u.Origin)
	count(c, &u.Routes)
	c.u32(&u.Time)
	for i := range u.Routes {
		u.Routes[i].fields(c)
	}
	count(c, &u.Heard)
	for i := range u.Heard {
		c.node(&u.Heard[i].Node)
		c.u8(&u.Heard[i].Quality)
		c.u8(&u.Heard[i].Mutual)
	}
	c.u16(&u.Boot)
	c.u8(&u.Load)
	c.u16(&u.Hello)
	c.u16(&u.Rounds)
	c.require(u.Hello > 0 && u.Rounds > 0, "an interval of 0")
}

func (r *Route) fields(c *codec) {
	c.node(&r.Destination)
	c.u8(&r.Hops)
	c.u8(&r.Quality)
	c.address(&r.NextHop)
	c.u32(&r.Stamp)
}

func (u *Update) summary() string {
	return fmt.Sprintf("%s gives %d routes and %d neighbours", u.Origin, len(u.Routes), len(u.Heard))
}

// Flags are the second byte of a Packet.
type Flags uint8

// The flags. The upper five bits count the source's attempts.
const (
	WantsAck Flags = 1 << iota
	Urgent
	Bulk
	attemptShift = iota
)

// WithAttempt returns the flags with the attempt's number, modulo 32.
func (f Flags) WithAttempt(n int) Flags { return f&(1<<attemptShift-1) | Flags(n)<<attemptShift }

// Attempt returns the attempt's number, modulo 32.
func (f Flags) Attempt() uint8 { return uint8(f >> attemptShift) }

// A Packet is anything that is forwarded: a message, its acknowledgement, a
// probe, or the search for a route.
type Packet struct {
	Type        Type    `json:"type"`
	Flags       Flags   `json:"flags"`
	Source      Node    `json:"source"`
	Destination Node    `json:"destination"`
	TTL         uint8   `json:"ttl"`
	Sequence    uint16  `json:"sequence"`
	Payload     Payload `json:"payload,omitempty"`
	// Route is the payload of a RouteResponse: the sender's own route. In a
	// RouteRequest it is the poisoned route whose stamp must be beaten, if any.
	Route *Route `json:"route,omitempty"`

	// Nonce and Sequence name a message. Answers repeat both.
	Nonce   uint32 `json:"nonce"`
	Sender  Node   `json:"sender"`
	NextHop Node   `json:"next_hop"`
	// Relays counts the nodes that have passed it on.
	Relays uint8 `json:"relays"`
}

// A Payload is the bytes that a Packet carries.
type Payload []byte

// MarshalText returns hex digits.
func (p Payload) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, p), nil }

// Kind returns the frame's type.
func (p *Packet) Kind() Type { return p.Type }

func (p *Packet) fields(c *codec) {
	c.u8((*uint8)(&p.Flags))
	c.node(&p.Source)
	c.address(&p.Destination)
	c.u8(&p.TTL)
	c.u16(&p.Sequence)
	if p.Type == RouteRequest || p.Type == RouteResponse {
		p.routeField(c)
	} else {
		count(c, &p.Payload)
		c.bytes(p.Payload)
	}
	c.u32(&p.Nonce)
	c.node(&p.Sender)
	c.address(&p.NextHop)
	c.u8(&p.Relays)
	c.require(p.TTL > 0, "a TTL of 0")
	c.require(p.Relays < Unreachable, "more relays than any TTL allows")
	c.require(p.Destination != 0 && (p.Destination == Everyone) == (p.Type == DataBroadcast), "a destination that does not suit its type")
	c.require(p.NextHop != 0 && (p.NextHop == Everyone) == p.Flooded(), "a next hop that does not suit its type")
}

func (p *Packet) routeField(c *codec) {
	var size uint8
	if p.Route != nil {
		size = RouteSize
	}
	c.u8(&size)
	c.require(size == RouteSize || size == 0 && p.Type == RouteRequest, "a payload that is not one route")
	if size == 0 {
		return
	}
	if !c.writing {
		p.Route = new(Route)
	}
	p.Route.fields(c)
}

// Flooded reports whether every node that hears the packet passes it on.
func (p *Packet) Flooded() bool {
	return p.Type == DataBroadcast || p.Type == DataMulticast || p.Type == RouteRequest
}

func (p *Packet) summary() string {
	return fmt.Sprintf("%s to %s, number %d, %d bytes, TTL %d, hop %s to %s", p.Source, p.Destination, p.Sequence, len(p.Payload), p.TTL, p.Sender, p.NextHop)
}

// An Echo tells the hop before that a Packet arrived, where no forwarded copy
// or answer will show it.
type Echo struct {
	Type   Type   `json:"type"`
	Sender Node   `json:"sender"`
	Of     Type   `json:"of"`
	Nonce  uint32 `json:"nonce"`
}

// Kind returns the frame's type.
func (e *Echo) Kind() Type { return e.Type }

func (e *Echo) fields(c *codec) {
	c.node(&e.Sender)
	c.u8((*uint8)(&e.Of))
	c.u32(&e.Nonce)
}

func (e *Echo) summary() string {
	return fmt.Sprintf("%s has the %s with nonce %d", e.Sender, e.Of, e.Nonce)
}
