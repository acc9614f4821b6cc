// Package tokens keeps the tokens of a gateway's API in its data folder, in a
// plain file, so that they can be changed while the gateway runs.
package tokens

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/larchmesh/larch/services/store"
)

const (
	// FirstName is the name of the token made at first start.
	FirstName = "admin"

	listFile  = "tokens.json"
	firstFile = "token"
	// lockFile is not the folder itself, which radiod holds for as long as it runs.
	lockFile  = "tokens.lock"
	format    = 1
	maxTokens = 256
)

var validName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,31}$`)

// A Token describes one token. The token itself is not in it.
type Token struct {
	Name     string    `json:"name"`
	ReadOnly bool      `json:"readOnly"`
	Created  time.Time `json:"created"`
}

type record struct {
	Token
	// Tokens are 130 random bits, so a plain hash is enough.
	SHA256 string `json:"sha256"`
}

type list struct {
	Format int      `json:"format"`
	Tokens []record `json:"tokens"`
}

// A Store is the tokens of one data folder. It is safe for concurrent use, also
// by several processes.
type Store struct {
	dir string

	mu     sync.Mutex
	read   fs.FileInfo // the version of the file that byHash is from
	byHash map[string]Token
}

// In returns the store of a data folder. It touches no file.
func In(dir string) *Store { return &Store{dir: dir} }

// FirstPath returns the file that holds the first token.
func (s *Store) FirstPath() string { return filepath.Join(s.dir, firstFile) }

// Init makes the first token, unless there have been tokens before.
func (s *Store) Init() error {
	if _, err := s.load(); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return s.change(func(*list) error { return nil })
}

// First returns the token made at first start, the only one kept in clear.
func (s *Store) First() (string, error) {
	if err := s.Init(); err != nil {
		return "", err
	}
	data, err := os.ReadFile(s.FirstPath())
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return "", err
	}
	secret := strings.TrimSpace(string(data))
	if _, ok, err := s.Find(secret); err != nil || ok {
		return secret, err
	}
	return "", errors.New("the first token was revoked, and others are shown only when made: run 'larch token create NAME'")
}

// List returns the tokens, oldest first.
func (s *Store) List() ([]Token, error) {
	l, err := s.load()
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	all := []Token{}
	for _, r := range l.Tokens {
		all = append(all, r.Token)
	}
	return all, nil
}

// Create makes a token and returns it.
func (s *Store) Create(name string, readOnly bool) (string, error) {
	if !validName.MatchString(name) {
		return "", fmt.Errorf("token name %.64q must be 1 to 32 letters, digits, dots, dashes and underscores", name)
	}
	secret := newSecret()
	return secret, s.change(func(l *list) error {
		if l.index(name) >= 0 {
			return fmt.Errorf("there is a token named %q already: revoke it, or choose another name", name)
		}
		if len(l.Tokens) >= maxTokens {
			return fmt.Errorf("there are %d tokens already: revoke some", maxTokens)
		}
		l.add(name, readOnly, secret)
		return nil
	})
}

// Revoke removes a token.
func (s *Store) Revoke(name string) error {
	return s.change(func(l *list) error {
		i := l.index(name)
		if i < 0 {
			return fmt.Errorf("there is no token named %.64q: 'larch token list' shows the names", name)
		}
		// Left behind, it would come back to life if the list were ever deleted.
		if first, err := os.ReadFile(s.FirstPath()); err == nil && hash(strings.TrimSpace(string(first))) == l.Tokens[i].SHA256 {
			if err := os.Remove(s.FirstPath()); err != nil {
				return err
			}
		}
		l.Tokens = slices.Delete(l.Tokens, i, i+1)
		return nil
	})
}

// Find says whose a secret is. It sees every change made before the call.
func (s *Store) Find(secret string) (Token, bool, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	info, err := os.Stat(filepath.Join(s.dir, listFile))
	if err != nil {
		return Token{}, false, err
	}
	if s.read == nil || !os.SameFile(info, s.read) || !info.ModTime().Equal(s.read.ModTime()) || info.Size() != s.read.Size() {
		l, err := s.load()
		if err != nil {
			return Token{}, false, err
		}
		s.read, s.byHash = info, map[string]Token{}
		for _, r := range l.Tokens {
			s.byHash[r.SHA256] = r.Token
		}
	}
	token, ok := s.byHash[hash(secret)]
	return token, ok, nil
}

func (s *Store) load() (list, error) {
	path := filepath.Join(s.dir, listFile)
	data, err := os.ReadFile(path)
	if err != nil {
		return list{}, err
	}
	var l list
	if err := json.Unmarshal(data, &l); err != nil || l.Format == 0 {
		return list{}, fmt.Errorf("%s is damaged: restore it, or delete it to start again with one admin token", path)
	}
	if l.Format > format {
		return list{}, fmt.Errorf("%s was %w", path, store.ErrNewerFormat)
	}
	return l, nil
}

// change edits the list under a lock. What root writes goes to the folder's owner,
// or else "sudo larch token create" would lock the gateway out of its own tokens.
func (s *Store) change(edit func(*list) error) error {
	lockPath := filepath.Join(s.dir, lockFile)
	if _, err := store.ReadOrCreateForOwner(lockPath, func() []byte { return nil }); err != nil {
		return err
	}
	lock, err := os.Open(lockPath)
	if err != nil {
		return err
	}
	defer lock.Close()
	if err := syscall.Flock(int(lock.Fd()), syscall.LOCK_EX); err != nil {
		return fmt.Errorf("lock %s: %w", lock.Name(), err)
	}
	l, err := s.load()
	if errors.Is(err, fs.ErrNotExist) {
		l, err = s.firstList()
	}
	if err != nil {
		return err
	}
	if err := edit(&l); err != nil {
		return err
	}
	data, err := json.MarshalIndent(l, "", "  ")
	if err != nil {
		return err
	}
	return store.WriteForOwner(filepath.Join(s.dir, listFile), append(data, '\n'))
}

func (s *Store) firstList() (list, error) {
	data, err := store.ReadOrCreateForOwner(s.FirstPath(), func() []byte { return []byte(newSecret() + "\n") })
	if err != nil {
		return list{}, err
	}
	secret := strings.TrimSpace(string(data))
	if len(secret) < len(newSecret()) {
		return list{}, fmt.Errorf("%s is damaged: delete it to get a new token", s.FirstPath())
	}
	l := list{Format: format}
	l.add(FirstName, false, secret)
	return l, nil
}

func (l *list) index(name string) int {
	return slices.IndexFunc(l.Tokens, func(r record) bool { return strings.EqualFold(r.Name, name) })
}

func (l *list) add(name string, readOnly bool, secret string) {
	l.Tokens = append(l.Tokens, record{Token{name, readOnly, time.Now().UTC().Truncate(time.Second)}, hash(secret)})
}

func newSecret() string { return "larch_" + strings.ToLower(rand.Text()) }

func hash(secret string) string {
	sum := sha256.Sum256([]byte(secret))
	return hex.EncodeToString(sum[:])
}
