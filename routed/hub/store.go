package hub

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/larchmesh/larch/mesh/core"
)

// storeVersion is the format of everything that the router saves, and of tokens.
const storeVersion = 1

// The keys. All but the first two end in a slash and an id. The roles keep
// theirs apart, so a hub that is once started without its address loses nothing.
const (
	keyEndpoint  = "endpoint"   // JSON: storedNode
	keyHub       = "hub"        // JSON: storedNode
	keyMember    = "member"     // JSON: member
	keyHubGroup  = "hub-group"  // JSON: group
	keyUntold    = "untold"     // the groups that an endpoint has yet to hear about
	keyGroup     = "group"      // JSON: a group that this endpoint is in
	keyUsed      = "used"       // message ids, oldest first
	keySeen      = "seen"       // message ids and digests, oldest first
	keySeenGroup = "seen-group" // the same, of commands to groups
)

type storedNode struct {
	Version  int     `json:"version"`
	ID       uint8   `json:"id"`
	Temp     uint32  `json:"temp"`
	Children []uint8 `json:"children,omitempty"`
}

func key(kind string, id uint8) string { return kind + "/" + strconv.Itoa(int(id)) }

func (r *router) roleKeys() (node, groups string) {
	if r.isHub() {
		return keyHub, keyHubGroup
	}
	return keyEndpoint, keyGroup
}

func (r *router) saveJSON(key string, value any) {
	data, _ := json.Marshal(value) // only numbers and strings
	r.out.Saves = append(r.out.Saves, core.Save{Key: key, Value: data})
}

// saveList stores fixed-size items, little-endian, or deletes the key if there is none.
func saveList[T uint8 | uint16 | seenCommand](key string, list []T) core.Save {
	save := core.Save{Key: key}
	if len(list) > 0 {
		save.Value, _ = binary.Append(nil, binary.LittleEndian, list)
	}
	return save
}

func loadList[T uint8 | uint16 | seenCommand](data []byte, limit int) ([]T, error) {
	var item T
	size := binary.Size(item)
	if len(data)%size != 0 || len(data)/size > limit {
		return nil, fmt.Errorf("%d bytes are not a list of up to %d entries", len(data), limit)
	}
	list := make([]T, len(data)/size)
	_, err := binary.Decode(data, binary.LittleEndian, list)
	return list, err
}

func (r *router) saveNode() {
	node := storedNode{Version: storeVersion, ID: r.id, Temp: r.temp}
	for _, c := range r.children {
		node.Children = append(node.Children, c.id)
	}
	nodeKey, _ := r.roleKeys()
	r.saveJSON(nodeKey, node)
}

func (r *router) saveGroup(number uint8) {
	_, kind := r.roleKeys()
	if g := r.groups.byNumber[number]; g != nil {
		r.saveJSON(key(kind, number), g)
	} else {
		r.out.Saves = append(r.out.Saves, core.Save{Key: key(kind, number)})
	}
}

func (r *router) saveUntold(id uint8) {
	var numbers []uint8
	for _, c := range r.groups.untold {
		if c.member == id {
			numbers = append(numbers, c.group)
		}
	}
	r.out.Saves = append(r.out.Saves, saveList(key(keyUntold, id), numbers))
}

// forgetIdentity makes this a node that the hub has never met.
func (r *router) forgetIdentity() {
	if !r.static {
		r.id = nobody
	}
	r.registered, r.temp, r.children = r.isHub(), r.rand.Uint32N(1<<32-1)+1, nil
	r.saveNode()
	for number, g := range r.groups.byNumber {
		if g != nil && !r.isHub() {
			r.groups.byNumber[number] = nil
			r.saveGroup(uint8(number))
		}
	}
	for len(r.lanes) > 0 {
		r.closeLane(r.lanes[0].peer)
	}
	for _, rd := range slices.Clone(r.outbox.rounds) {
		r.stall(rd, "waiting for a new id")
	}
}

// load restores what was saved. A damaged entry is skipped with a warning, since
// the node can learn it all again and nobody may be there to mend it.
func (r *router) load(saved []core.Save) error {
	nodeKey, _ := r.roleKeys()
	var node storedNode
	for _, save := range saved {
		var err error
		if save.Key == nodeKey {
			if err = json.Unmarshal(save.Value, &node); node.Version > storeVersion {
				return fmt.Errorf("the hub protocol's stored state has format %d, and this Larch reads %d: upgrade it", node.Version, storeVersion)
			}
		} else if kind, number, ok := strings.Cut(save.Key, "/"); ok {
			if id, notID := strconv.ParseUint(number, 10, 8); notID == nil {
				err = r.loadEntry(kind, uint8(id), save.Value)
			}
		}
		if err != nil {
			r.warn("ignored the damaged stored entry %q: %v", save.Key, err)
		}
	}
	if node.Temp == 0 || r.static && node.ID != r.id || !r.static && node.ID == hubID {
		r.forgetIdentity()
		return nil
	}
	r.id, r.temp = node.ID, node.Temp
	for _, id := range node.Children {
		if id != hubID && id != nobody && id != r.id && r.child(id) == nil && len(r.children) < maxChildren {
			r.children = append(r.children, &child{id: id})
		}
	}
	return nil
}

func (r *router) loadEntry(kind string, id uint8, value []byte) (err error) {
	switch _, groupKind := r.roleKeys(); {
	case kind == keyUsed:
		r.outbox.used[id], err = loadList[uint16](value, usedLimit)
	case id == nobody:
		return errors.New("no node or group has that number")
	case kind == keySeen:
		r.inbox.seen[0][id], err = loadList[seenCommand](value, seenLimit)
	case kind == keySeenGroup:
		r.inbox.seen[flagGroup][id], err = loadList[seenCommand](value, seenLimit)
	case kind == groupKind:
		g := new(group)
		if err = json.Unmarshal(value, g); err == nil {
			r.groups.byNumber[id] = g
		}
	case kind == keyMember && r.isHub():
		m := new(member)
		if err = json.Unmarshal(value, m); err == nil {
			r.registry.members[id] = m
		}
	case kind == keyUntold && r.isHub():
		var numbers []uint8
		numbers, err = loadList[uint8](value, nobody)
		for _, number := range numbers {
			r.groups.untold = append(r.groups.untold, &change{group: number, member: id})
		}
	}
	return err
}
