package contacts

import (
	"context"
	"encoding/csv"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/services/textfile"
)

var (
	columns = []textfile.Column{
		{Name: "address", Aliases: []string{"addr", "node", "node address"}, Required: true},
		{Name: "name", Aliases: []string{"contact", "contact name"}, Required: true},
		{Name: "sensor", Aliases: []string{"is sensor"}},
	}
	// truths holds what spreadsheets in several languages make of true and false.
	truths = map[string]bool{
		"true": true, "yes": true, "y": true, "x": true, "1": true, "wahr": true, "vrai": true, "verdadero": true,
		"false": false, "no": false, "n": false, "": false, "0": false, "falsch": false, "faux": false, "falso": false,
	}

	// A spreadsheet set to semicolons starts a cell after one even inside quotes.
	// An apostrophe there is escaped as well, so that the escape can be undone.
	formulaStart = regexp.MustCompile(`((?:^|[;,])[\s"]*)([-=+@'＝＋－＠])`)
	escapedStart = regexp.MustCompile(`((?:^|[;,])[\s"]*)'([-=+@'＝＋－＠])`)
	// A spreadsheet would drop such an address's zeros, or round it.
	numberLike = regexp.MustCompile(`^\d+(e\d+)?$`)
)

// ImportContacts adds all the contacts of a CSV file, or none.
func (b *Book) ImportContacts(_ context.Context, request *larchv1.ImportContactsRequest) (*larchv1.ImportContactsResponse, error) {
	contacts, err := b.parse(request.GetCsv())
	if err != nil {
		return nil, core.Refuse(core.Invalid, "csv", "%v", err)
	}
	return &larchv1.ImportContactsResponse{Imported: uint32(len(contacts))}, b.put(contacts...)
}

func (b *Book) parse(file []byte) ([]*larchv1.Contact, error) {
	table, err := textfile.ReadTable(file, columns...)
	if err != nil {
		return nil, err
	}
	for _, heading := range table.Ignored {
		if table.Heading("sensor") == "" && len(heading) <= len("sensors") && textfile.Nearest(heading, []string{"sensor"}) != "" {
			return nil, fmt.Errorf("unknown column %q; did you mean \"sensor\"?", heading)
		}
	}
	type listing struct {
		contact *larchv1.Contact
		line    int
	}
	var contacts []*larchv1.Contact
	listed := map[string]listing{}
	for _, row := range table.Rows {
		sensor, known := truths[strings.ToLower(row.Text("sensor"))]
		if !known {
			return nil, row.Errorf("sensor", "%.40q is neither yes nor no", row.Text("sensor"))
		}
		name := escapedStart.ReplaceAllString(row.Text("name"), "$1$2")
		contact, refusal := b.contact(strings.TrimPrefix(row.Text("address"), "'"), name, sensor)
		if refusal != nil {
			return nil, row.Errorf(refusal.Field, "%s", refusal.Reason)
		}
		earlier, twice := listed[contact.GetAddress()]
		if twice && !proto.Equal(earlier.contact, contact) {
			return nil, row.Errorf("address", "%s is also on line %d, as %q: keep one of them", contact.GetAddress(), earlier.line, earlier.contact.GetName())
		}
		if !twice {
			contacts, listed[contact.GetAddress()] = append(contacts, contact), listing{contact, row.Line}
		}
	}
	return contacts, nil
}

// ExportContacts returns a CSV file in which no cell is a formula, and which
// imports as the same contacts.
func (b *Book) ExportContacts(ctx context.Context, _ *larchv1.ExportContactsRequest) (*larchv1.ExportContactsResponse, error) {
	list, err := b.ListContacts(ctx, &larchv1.ListContactsRequest{})
	if err != nil {
		return nil, err
	}
	rows := [][]string{{"address", "name", "sensor"}}
	for _, contact := range list.GetContacts() {
		address := contact.GetAddress()
		if b.format != mesh.Decimal8 && numberLike.MatchString(address) {
			address = "0x" + address
		}
		rows = append(rows, []string{address, formulaStart.ReplaceAllString(contact.GetName(), "$1'$2"), strconv.FormatBool(contact.GetSensor())})
	}
	var file strings.Builder
	err = csv.NewWriter(&file).WriteAll(rows)
	return &larchv1.ExportContactsResponse{Csv: file.String()}, err
}
