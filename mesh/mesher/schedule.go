package mesher

import "fmt"

// Limits of the schedule's frames.
const (
	MinSlots = 8
	MaxSlots = 255
	// NoSlot stands where a field names no slot.
	NoSlot = 255
	// MaxHeld is the most slots that one node holds.
	MaxHeld = 4
	// MaxDepth is the most hops between a node and its manager.
	MaxDepth = 32
	// Stalled is the Lag of a node that has lost touch with its manager.
	Stalled = 255
)

// A Beacon gives the time and the schedule. Every member sends one in its slot
// (SyncBeacon), and now and then one in an open slot (HealingBeacon).
type Beacon struct {
	Type    Type `json:"type"`
	Manager Node `json:"manager"`
	// Time is the network's clock at the first symbol, in milliseconds.
	Time       uint32 `json:"time_ms"`
	Superframe uint16 `json:"superframe"`
	Active     Bitmap `json:"active_slots"`

	Network  uint16 `json:"network"`
	Priority uint8  `json:"manager_priority"`
	Sender   Node   `json:"sender"`
	Slot     uint8  `json:"sender_slot"`
	Hops     uint8  `json:"hops"`
	// Lag is the age in superframes of the sender's last word from the manager.
	Lag    uint8 `json:"lag"`
	Parent uint8 `json:"parent_slot"`
	// Echo names, in turn, each neighbour that the sender hears.
	Echo uint8 `json:"echo_slot"`
	// The beacon starts Offset milliseconds into slot In.
	In     uint8  `json:"sent_in_slot"`
	Offset uint16 `json:"offset_ms"`
	// The superframe has Slots slots, and NextSlots from ChangeIn superframes on.
	// Both of those are 0 while no change is due.
	Slots      uint8  `json:"slots"`
	NextSlots  uint8  `json:"next_slots"`
	ChangeIn   uint8  `json:"change_in"`
	SlotLength uint16 `json:"slot_10ms"`
	Guard      uint16 `json:"guard_ms"`
	// Alive holds the slots in use by the sender and the nodes behind it.
	Alive Bitmap `json:"alive_slots"`
}

// Kind returns the frame's type.
func (b *Beacon) Kind() Type { return b.Type }

func (b *Beacon) fields(c *codec) {
	c.node(&b.Manager)
	c.u32(&b.Time)
	c.u16(&b.Superframe)
	c.bytes(b.Active[:1])
	c.u16(&b.Network)
	c.u8(&b.Priority)
	c.node(&b.Sender)
	for _, field := range []*uint8{&b.Slot, &b.Hops, &b.Lag, &b.Parent, &b.Echo, &b.In} {
		c.u8(field)
	}
	c.u16(&b.Offset)
	c.u8(&b.Slots)
	c.u8(&b.NextSlots)
	c.u8(&b.ChangeIn)
	c.u16(&b.SlotLength)
	c.u16(&b.Guard)
	size := (int(max(b.Slots, b.NextSlots, MinSlots)) + 7) / 8
	c.bytes(b.Active[1:size])
	c.bytes(b.Alive[:size])
	c.require(b.Slots >= MinSlots && (b.NextSlots == 0 || b.NextSlots >= MinSlots), "fewer than 8 slots")
	c.require((b.NextSlots == 0) == (b.ChangeIn == 0), "half of a change of length")
	c.require(b.Slot < b.Slots && b.In < b.Slots, "a slot outside the superframe")
	c.require(b.Guard > 0 && int(max(b.Guard, b.Offset)) < 10*int(b.SlotLength), "a guard or offset that does not fit the slot")
	c.require(b.Hops <= MaxDepth, "too many hops")
}

func (b *Beacon) summary() string {
	return fmt.Sprintf("%s in slot %d of %d, superframe %d, %d hops from manager %s", b.Sender, b.In, b.Slots, b.Superframe, b.Hops, b.Manager)
}

// The reasons of a SlotRequest.
const (
	ReasonConfirm = iota // name the slots held to a new manager
	ReasonLoad           // one more slot, if one is spare
	ReasonRelease        // fewer slots, or none
)

// A Request asks the manager for slots: as a stranger (JoinRequest), on leaving
// another network (MergeRequest), or as a member (SlotRequest).
type Request struct {
	Type         Type   `json:"type"`
	Node         Node   `json:"node"`
	Capabilities uint8  `json:"capabilities,omitempty"`
	Network      uint16 `json:"network"`
	Wanted       uint8  `json:"requested_slots"`
	Priority     uint8  `json:"priority,omitempty"`
	Reason       uint8  `json:"reason,omitempty"`

	Former uint16 `json:"former_network,omitempty"`
	Held   Slots  `json:"held_slots,omitempty"`
	// Nonce tells apart two nodes with one address.
	Nonce uint16 `json:"nonce"`
	// Via is the slot of the next relay, and Path those of the relays so far.
	Via  uint8 `json:"via_slot"`
	Path Slots `json:"path"`
}

// Kind returns the frame's type.
func (r *Request) Kind() Type { return r.Type }

func (r *Request) fields(c *codec) {
	c.node(&r.Node)
	if r.Type == SlotRequest {
		c.u8(&r.Wanted)
		c.u8(&r.Priority)
		c.u8(&r.Reason)
		c.u16(&r.Network)
		c.slots(&r.Held, MaxHeld)
	} else {
		c.u8(&r.Capabilities)
		c.u16(&r.Network)
		c.u8(&r.Wanted)
	}
	if r.Type == MergeRequest {
		c.u16(&r.Former)
	}
	c.u16(&r.Nonce)
	c.u8(&r.Via)
	c.slots(&r.Path, MaxDepth)
}

func (r *Request) summary() string {
	return fmt.Sprintf("%s asks network 0x%04X for %d slots, after %d relays", r.Node, r.Network, r.Wanted, len(r.Path))
}

// The reasons of a denial.
const (
	DeniedInvalid = iota + 1
	DeniedFull
	DeniedGrowing // ask again once the superframe has grown
	DeniedTaken   // the slots named are not the node's
)

// A Grant is the manager's answer to a Request.
type Grant struct {
	Type Type `json:"type"`
	Node Node `json:"node"`
	// Status is 0 if accepted and 1 if denied.
	Status  uint8  `json:"status"`
	Slot    uint16 `json:"assigned_slot"`
	Time    uint32 `json:"time_ms"`
	Network uint16 `json:"network"`

	Reason     uint8  `json:"reason"`
	Manager    Node   `json:"manager"`
	Superframe uint16 `json:"superframe"`
	Nonce      uint16 `json:"nonce"`
	More       Slots  `json:"more_slots"`
	// Path holds the relays still to pass, the next one last.
	Path Slots `json:"path"`
}

// Kind returns the frame's type.
func (g *Grant) Kind() Type { return g.Type }

func (g *Grant) fields(c *codec) {
	c.node(&g.Node)
	c.u8(&g.Status)
	c.u16(&g.Slot)
	c.u32(&g.Time)
	c.u16(&g.Network)
	c.u8(&g.Reason)
	c.node(&g.Manager)
	c.u16(&g.Superframe)
	c.u16(&g.Nonce)
	c.slots(&g.More, MaxHeld-1)
	c.slots(&g.Path, MaxDepth)
	c.require(g.Status == 1 || g.Status == 0 && g.Slot < MaxSlots, "neither a slot nor a denial")
}

func (g *Grant) summary() string {
	if g.Status != 0 {
		return fmt.Sprintf("manager %s denies %s, reason %d", g.Manager, g.Node, g.Reason)
	}
	return fmt.Sprintf("manager %s gives %s slot %d and %d more", g.Manager, g.Node, g.Slot, len(g.More))
}

// A Discovery asks whether a network is near, and spreads the name of the node
// best fit to found one.
type Discovery struct {
	Type         Type  `json:"type"`
	Node         Node  `json:"node"`
	Capabilities uint8 `json:"capabilities"`
	// Role is 1 if the sender means to be the manager, and otherwise 0.
	Role    uint8 `json:"preferred_role"`
	MaxHops uint8 `json:"max_hops"`

	Candidate Node  `json:"candidate"`
	Priority  uint8 `json:"candidate_priority"`
	Hops      uint8 `json:"candidate_hops"`
}

// Kind returns the frame's type.
func (d *Discovery) Kind() Type { return d.Type }

func (d *Discovery) fields(c *codec) {
	c.node(&d.Node)
	c.u8(&d.Capabilities)
	c.u8(&d.Role)
	c.u8(&d.MaxHops)
	c.node(&d.Candidate)
	c.u8(&d.Priority)
	c.u8(&d.Hops)
}

func (d *Discovery) summary() string {
	return fmt.Sprintf("%s looks for a network, or for %s to found one", d.Node, d.Candidate)
}

// An Offer answers a Discovery.
type Offer struct {
	Type    Type   `json:"type"`
	Manager Node   `json:"manager"`
	Network uint16 `json:"network"`
	Size    uint8  `json:"network_size"`
	Free    uint8  `json:"available_slots"`
	Quality uint8  `json:"network_quality"`
	Uptime  uint32 `json:"uptime_s"`

	// Superframe, in seconds, is how long the sender's next beacon may take.
	Superframe uint16 `json:"superframe_s"`
}

// Kind returns the frame's type.
func (o *Offer) Kind() Type { return o.Type }

func (o *Offer) fields(c *codec) {
	c.node(&o.Manager)
	c.u16(&o.Network)
	c.u8(&o.Size)
	c.u8(&o.Free)
	c.u8(&o.Quality)
	c.u32(&o.Uptime)
	c.u16(&o.Superframe)
}

func (o *Offer) summary() string {
	return fmt.Sprintf("network 0x%04X of manager %s has %d slots taken and %d free", o.Network, o.Manager, o.Size, o.Free)
}

// An Election proposes a manager (ManagerElection) or accepts one
// (ManagerAccept). A manager that proposes another node is handing over.
type Election struct {
	Type      Type   `json:"type"`
	Sender    Node   `json:"sender"`
	Network   uint16 `json:"network"`
	Candidate Node   `json:"candidate"`
	Priority  uint8  `json:"priority"`
	Slot      uint8  `json:"candidate_slot"`
}

// Kind returns the frame's type.
func (e *Election) Kind() Type { return e.Type }

func (e *Election) fields(c *codec) {
	c.node(&e.Sender)
	c.u16(&e.Network)
	c.node(&e.Candidate)
	c.u8(&e.Priority)
	c.u8(&e.Slot)
}

func (e *Election) summary() string {
	return fmt.Sprintf("%s wants %s to manage network 0x%04X", e.Sender, e.Candidate, e.Network)
}
