package access

import (
	"net/http"
	"strings"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/larchmesh/larch/gateway/internal/rest"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

const (
	sessionLifetime = 30 * 24 * time.Hour
	// maxSignInBytes is small, since any stranger may send this many.
	maxSignInBytes = 4 << 10
)

// ServeSession lets a browser sign in, since an EventSource cannot send a
// header: POST keeps a token in a cookie that scripts cannot read, GET says what
// the caller may do, and DELETE signs out. Mount it as Public.
func (g *Guard) ServeSession(w http.ResponseWriter, r *http.Request) {
	secret, _ := secretOf(r)
	// Behind a proxy that ends TLS, only the page's origin tells of it.
	secure := r.TLS != nil || strings.HasPrefix(r.Header.Get("Origin"), "https://")
	cookie := &http.Cookie{Name: cookieName(r), Path: "/", HttpOnly: true, Secure: secure, SameSite: http.SameSiteStrictMode}
	session := &larchv1.Session{TokenRequired: g.config.Tokens != nil}
	switch r.Method {
	case http.MethodGet:
	case http.MethodPost:
		request := &larchv1.SignInRequest{}
		if err := rest.ReadJSON(w, r, request, maxSignInBytes); err != nil {
			rest.WriteError(w, err)
			return
		}
		secret = strings.TrimSpace(request.GetToken())
	case http.MethodDelete:
		cookie.MaxAge = -1
		http.SetCookie(w, cookie)
		rest.Write(w, http.StatusOK, session)
		return
	default:
		rest.WrongMethod(w, r, http.MethodGet, http.MethodPost, http.MethodDelete)
		return
	}
	token, err := g.admit(r.RemoteAddr, secret, Read)
	if err != nil {
		if _, ambient := secretOf(r); ambient && r.Method == http.MethodGet && status.Code(err) == codes.Unauthenticated {
			// A revoked token would count as a wrong guess with every request.
			cookie.MaxAge = -1
			http.SetCookie(w, cookie)
		}
		rest.WriteError(w, err)
		return
	}
	if r.Method == http.MethodPost && session.GetTokenRequired() {
		cookie.Value, cookie.MaxAge = secret, int(sessionLifetime.Seconds())
		http.SetCookie(w, cookie)
	}
	session.TokenName, session.ReadOnly = token.Name, token.ReadOnly
	rest.Write(w, http.StatusOK, session)
}
