// Package console holds the operator's console: static pages that use only the
// public API.
package console

import (
	"bytes"
	"crypto/sha256"
	"embed"
	"fmt"
	"io/fs"
	"net/http"
	"path"
	"strings"
	"time"
)

//go:embed assets
var assets embed.FS

// policy allows nothing inline and nothing from elsewhere. With no trusted types
// allowed, no script can turn a string into markup. Pictures in messages are
// data URLs.
const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

// contentTypes does not depend on the host's table, which may be wrong or missing.
var contentTypes = map[string]string{
	".html": "text/html; charset=utf-8",
	".js":   "text/javascript; charset=utf-8",
	".css":  "text/css; charset=utf-8",
	".svg":  "image/svg+xml",
}

type file struct {
	contentType, etag string
	content           []byte
}

// site is keyed by the path of the URL.
type site map[string]file

// Handler serves the page at "/", and what it loads under "/console/".
func Handler() (http.Handler, error) {
	files := site{}
	err := fs.WalkDir(assets, "assets", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		content, err := assets.ReadFile(name)
		if err != nil {
			return err
		}
		contentType, ok := contentTypes[path.Ext(name)]
		if !ok {
			return fmt.Errorf("the console's file %s has no content type", name)
		}
		route := "/console/" + strings.TrimPrefix(name, "assets/")
		if route == "/console/index.html" {
			route = "/"
		}
		sum := sha256.Sum256(content)
		files[route] = file{contentType, fmt.Sprintf(`"%x"`, sum[:12]), content}
		return nil
	})
	return files, err
}

func (s site) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	f, ok := s[r.URL.Path]
	if !ok {
		http.Error(w, "The console has no such file. It starts at /.", http.StatusNotFound)
		return
	}
	header := w.Header()
	header.Set("Content-Type", f.contentType)
	header.Set("Content-Security-Policy", policy)
	// The guard needs the referrer of the console's own requests; Jaeger does not.
	header.Set("Referrer-Policy", "same-origin")
	// A browser asks each time, so that an upgrade never mixes old and new modules.
	header.Set("Cache-Control", "no-cache")
	header.Set("ETag", f.etag)
	http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(f.content))
}
