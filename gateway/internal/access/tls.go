package access

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"sync"
	"time"

	"github.com/larchmesh/larch/services/store"
)

// LoadTLS returns a server's configuration. A renewed certificate is picked up
// without a restart.
func LoadTLS(certPath, keyPath string) (*tls.Config, error) {
	pair := &keyPair{certPath: certPath, keyPath: keyPath}
	if _, err := pair.current(nil); err != nil {
		return nil, fmt.Errorf("TLS certificate %s with key %s: %w", certPath, keyPath, err)
	}
	return &tls.Config{MinVersion: tls.VersionTLS12, GetCertificate: pair.current}, nil
}

type keyPair struct {
	certPath, keyPath string

	mu          sync.Mutex
	certificate *tls.Certificate
	modified    time.Time
}

func (k *keyPair) current(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	info, err := os.Stat(k.certPath)
	if err == nil && (k.certificate == nil || !info.ModTime().Equal(k.modified)) {
		var certificate tls.Certificate
		if certificate, err = tls.LoadX509KeyPair(k.certPath, k.keyPath); err == nil {
			k.certificate, k.modified = &certificate, info.ModTime()
		}
	}
	if k.certificate != nil {
		// Halfway through a renewal, the old pair still serves.
		return k.certificate, nil
	}
	return nil, err
}

// SelfSign makes a certificate for this host's names and present addresses,
// unless there is one. It is valid at any date, as a board may think it is 1970.
func SelfSign(certPath, keyPath string) error {
	if _, err := os.Stat(certPath); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return err
	}
	template := &x509.Certificate{
		Subject:   pkix.Name{CommonName: "Larch gateway"},
		NotBefore: time.Unix(0, 0), NotAfter: time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC),
		KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
		BasicConstraintsValid: true, DNSNames: []string{"localhost"},
	}
	if host, err := os.Hostname(); err == nil {
		template.DNSNames = append(template.DNSNames, host, host+".local")
	}
	addresses, _ := net.InterfaceAddrs() // without them, the names still work
	for _, address := range addresses {
		if network, ok := address.(*net.IPNet); ok {
			template.IPAddresses = append(template.IPAddresses, network.IP)
		}
	}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return err
	}
	keyBytes, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return err
	}
	// The certificate goes last: a power cut between the two means a new pair.
	if err := store.WriteFile(keyPath, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyBytes})); err != nil {
		return err
	}
	return store.WriteFile(certPath, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate}))
}
