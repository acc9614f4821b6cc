// Package contacts keeps the names that a node's users give to addresses.
package contacts

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"go.etcd.io/bbolt"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/services/store"
)

const (
	// maxContacts is as many as always fit one request, so that any export imports.
	maxContacts  = 1000
	maxNameRunes = 64
)

// Bucket holds each Contact under its address.
var Bucket = []byte("contacts")

// A Book implements the contact service. It shows the contacts of the protocol
// in use; those of another stay stored until the node speaks it again.
type Book struct {
	db     store.DB
	format mesh.AddressFormat
}

// New returns the book in a store that has Bucket.
func New(db store.DB, format mesh.AddressFormat) *Book { return &Book{db: db, format: format} }

// ListContacts returns all contacts, sorted by name.
func (b *Book) ListContacts(context.Context, *larchv1.ListContactsRequest) (*larchv1.ListContactsResponse, error) {
	var all []*larchv1.Contact
	err := b.db.View(func(tx *bbolt.Tx) error {
		return tx.Bucket(Bucket).ForEach(func(address, value []byte) error {
			if !b.shows(address) {
				return nil
			}
			all = append(all, &larchv1.Contact{})
			return proto.Unmarshal(value, all[len(all)-1])
		})
	})
	if err != nil {
		return nil, status.Errorf(codes.DataLoss, "the contacts cannot be read: %v", err)
	}
	slices.SortStableFunc(all, func(x, y *larchv1.Contact) int {
		return cmp.Compare(strings.ToLower(x.GetName()), strings.ToLower(y.GetName()))
	})
	return &larchv1.ListContactsResponse{Contacts: all}, nil
}

// PutContact adds or replaces a contact.
func (b *Book) PutContact(_ context.Context, request *larchv1.PutContactRequest) (*larchv1.Contact, error) {
	contact, refusal := b.contact(request.GetAddress(), request.GetName(), request.GetSensor())
	if refusal != nil {
		return nil, refusal
	}
	return contact, b.put(contact)
}

// DeleteContact removes a contact.
func (b *Book) DeleteContact(_ context.Context, request *larchv1.DeleteContactRequest) (*larchv1.DeleteContactResponse, error) {
	address, err := b.format.Parse(request.GetAddress())
	if err != nil {
		return nil, core.Refuse(core.Invalid, "address", "%v", err)
	}
	return &larchv1.DeleteContactResponse{}, b.update(func(bucket *bbolt.Bucket) error {
		if bucket.Get([]byte(address)) == nil {
			return core.Refuse(core.NotFound, "address", "there is no contact for %s", address)
		}
		return bucket.Delete([]byte(address))
	})
}

func (b *Book) contact(address, name string, sensor bool) (*larchv1.Contact, *core.Refusal) {
	parsed, err := b.format.Parse(address)
	if err != nil {
		return nil, core.Refuse(core.Invalid, "address", "%v", err)
	}
	// An import drops these too, so they could not come back from an export.
	name = strings.TrimFunc(name, func(r rune) bool { return unicode.IsSpace(r) || r == '\u200b' || r == '\ufeff' })
	switch length := utf8.RuneCountInString(name); {
	case length == 0:
		return nil, core.Refuse(core.Invalid, "name", "it is empty")
	case length > maxNameRunes:
		return nil, core.Refuse(core.Invalid, "name", "it has %d characters, and the most is %d", length, maxNameRunes)
	case strings.ContainsFunc(name, unicode.IsControl):
		return nil, core.Refuse(core.Invalid, "name", "%q holds a line break or another control character", name)
	}
	return &larchv1.Contact{Address: string(parsed), Name: name, Sensor: sensor}, nil
}

// put stores all of the contacts, or none.
func (b *Book) put(contacts ...*larchv1.Contact) error {
	return b.update(func(bucket *bbolt.Bucket) error {
		for _, contact := range contacts {
			value, err := proto.Marshal(contact)
			if err == nil {
				err = bucket.Put([]byte(contact.GetAddress()), value)
			}
			if err != nil {
				return fmt.Errorf("contact %s: %w", contact.GetAddress(), err)
			}
		}
		count, cursor := 0, bucket.Cursor()
		for address, _ := cursor.First(); address != nil; address, _ = cursor.Next() {
			if b.shows(address) {
				count++
			}
		}
		if count > maxContacts {
			return core.Refuse(core.Exhausted, "", "that would make %d contacts, and the most is %d: delete some", count, maxContacts)
		}
		return nil
	})
}

func (b *Book) shows(address []byte) bool {
	parsed, _ := b.format.Parse(string(address))
	return string(parsed) == string(address)
}

func (b *Book) update(change func(*bbolt.Bucket) error) error {
	err := b.db.Update(func(tx *bbolt.Tx) error { return change(tx.Bucket(Bucket)) })
	if _, refused := errors.AsType[*core.Refusal](err); err != nil && !refused {
		return status.Errorf(codes.Unavailable, "the gateway cannot write to its disk, and nothing was changed: %v", err)
	}
	return err
}
