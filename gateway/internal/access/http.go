package access

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/larchmesh/larch/gateway/internal/rest"
)

// Protect puts a handler behind the guard.
func (g *Guard) Protect(need Need, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		header := w.Header()
		header.Set("X-Content-Type-Options", "nosniff")
		header.Set("Cross-Origin-Resource-Policy", "same-origin")
		// Safe for data. A handler that serves pages sets its own.
		header.Set("Content-Security-Policy", "default-src 'none'; frame-ancestors 'none'")
		header.Set("Cache-Control", "no-store")
		if err := g.admitHTTP(r, need); err != nil {
			rest.WriteError(w, err)
			return
		}
		next.ServeHTTP(w, r)
	})
}

// ProtectStream is Protect for a handler that answers until its request's
// context ends: it counts as a follower, and ends if its token is revoked.
func (g *Guard) ProtectStream(need Need, next http.Handler) http.Handler {
	return g.Protect(need, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		secret, _ := secretOf(r)
		ctx, release, err := g.follow(r.Context(), secret)
		if err != nil {
			rest.WriteError(w, err)
			return
		}
		defer release()
		next.ServeHTTP(w, r.WithContext(ctx))
	}))
}

func (g *Guard) admitHTTP(r *http.Request, need Need) error {
	isGet := r.Method == http.MethodGet || r.Method == http.MethodHead
	if need == ByMethod {
		if need = Write; isGet {
			need = Read
		}
	}
	if err := g.checkHost(r.Host); err != nil {
		return err
	}
	secret, ambient := secretOf(r)
	switch source := sourceOf(r); {
	case source == otherSite && need == Public && isGet && isNavigation(r):
		// A link to the console is harmless.
	case source == otherSite:
		return status.Error(codes.PermissionDenied, "requests from other websites are refused")
	case source == unknownSite && ambient && need == Write && g.config.Tokens != nil:
		return status.Error(codes.PermissionDenied, "a change made with the session cookie needs an Origin or Referer header")
	}
	_, err := g.admit(r.RemoteAddr, secret, need)
	return err
}

type source uint8

const (
	unknownSite source = iota // not a browser, or one that will not say
	ownSite
	otherSite
)

// sourceOf says which page caused a request. Unlike http.CrossOriginProtection
// it covers GET too, which reads messages and, in the classic API, changes
// things. Browsers send Sec-Fetch-Site only to loopback and HTTPS.
func sourceOf(r *http.Request) source {
	switch r.Header.Get("Sec-Fetch-Site") {
	case "same-origin", "none":
		return ownSite
	case "":
	default:
		return otherSite
	}
	page := cmp.Or(r.Header.Get("Origin"), r.Referer())
	if page == "" {
		return unknownSite
	}
	if u, err := url.Parse(page); err == nil && strings.EqualFold(u.Host, r.Host) {
		return ownSite
	}
	return otherSite
}

func isNavigation(r *http.Request) bool {
	destination := r.Header.Get("Sec-Fetch-Dest")
	return r.Header.Get("Origin") == "" && (destination == "document" || destination == "")
}

// secretOf returns a request's token. It is ambient if the browser added it by
// itself, and so proves nothing about the page that asked.
func secretOf(r *http.Request) (secret string, ambient bool) {
	if secret := bearer(r.Header.Get("Authorization")); secret != "" {
		return secret, false
	}
	// Browsers never cache this kind, since no answer asks for it.
	if _, password, ok := r.BasicAuth(); ok {
		return password, false
	}
	if cookie, err := r.Cookie(cookieName(r)); err == nil {
		return cookie.Value, true
	}
	return "", false
}

// cookieName differs for each port, which cookies themselves do not.
func cookieName(r *http.Request) string {
	sum := sha256.Sum256([]byte(strings.ToLower(r.Host)))
	return fmt.Sprintf("larch_%x", sum[:4])
}
