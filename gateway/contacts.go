package gateway

import (
	"bytes"
	"io"
	"net/http"
	"path/filepath"

	"github.com/larchmesh/larch/gateway/internal/access"
	"github.com/larchmesh/larch/gateway/internal/api"
	"github.com/larchmesh/larch/gateway/internal/contacts"
	"github.com/larchmesh/larch/gateway/internal/rest"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/services/store"
)

// migrations make gateway.db. A later format adds to the end.
var migrations = []store.Migration{store.Buckets(contacts.Bucket)}

func mountContacts(s *server) (err error) {
	if s.db, err = store.OpenShared(filepath.Join(s.env.DataDir, "gateway.db"), migrations...); err != nil {
		return err
	}
	s.onStop(s.db.Close)
	book := contacts.New(s.db, s.env.Protocol.Addresses)
	publish(s, &larchv1.ContactService_ServiceDesc, nil, larchv1.NewContactServiceClient, larchv1.RegisterContactServiceHandlerClient)
	api.Handle(s.api, larchv1.ContactService_ListContacts_FullMethodName, book.ListContacts)
	api.Handle(s.api, larchv1.ContactService_PutContact_FullMethodName, book.PutContact)
	api.Handle(s.api, larchv1.ContactService_DeleteContact_FullMethodName, book.DeleteContact)
	api.Handle(s.api, larchv1.ContactService_ImportContacts_FullMethodName, book.ImportContacts)
	api.Handle(s.api, larchv1.ContactService_ExportContacts_FullMethodName, book.ExportContacts)

	s.handleGet("/v1/contacts.csv", access.Read, func(w http.ResponseWriter, r *http.Request) {
		export, err := book.ExportContacts(r.Context(), &larchv1.ExportContactsRequest{})
		if err != nil {
			rest.WriteError(w, err)
			return
		}
		w.Header().Set("Content-Type", "text/csv; charset=utf-8")
		w.Header().Set("Content-Disposition", `attachment; filename="contacts.csv"`)
		// Without the byte-order mark, Excel reads UTF-8 as the local code page.
		_, _ = io.WriteString(w, "\uFEFF"+export.GetCsv()) // the client may have gone
	})
	return nil
}

// acceptingCSV lets the import route take the file itself, as well as JSON.
func (s *server) acceptingCSV(asJSON http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, err := rest.ReadBody(w, r)
		if err != nil {
			rest.WriteError(w, err)
			return
		}
		if bytes.HasPrefix(bytes.TrimSpace(body), []byte("{")) || r.URL.RawQuery != "" {
			r.Body = io.NopCloser(bytes.NewReader(body))
			asJSON.ServeHTTP(w, r)
			return
		}
		reply, err := larchv1.NewContactServiceClient(s.api).ImportContacts(r.Context(), &larchv1.ImportContactsRequest{Csv: body})
		if err != nil {
			rest.WriteError(w, err)
			return
		}
		rest.Write(w, http.StatusOK, reply)
	})
}
