package apiserver

import (
	"context"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	authorizationv1 "k8s.io/api/authorization/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// frontProxy is how the API server shows that it is the caller, and for whom.
type frontProxy struct {
	authorities *x509.CertPool
	// As for the API server itself, no names means any name.
	names                                 []string
	userHeaders, uidHeaders, groupHeaders []string
	extraPrefixes                         []string
}

type user struct {
	name, uid string
	groups    []string
	extra     map[string]authorizationv1.ExtraValue
}

// loadFrontProxy keeps what it knows while the API server is out of reach, but
// not once the settings are gone or unusable.
func (s *server) loadFrontProxy(ctx context.Context) error {
	settings, err := s.Kubernetes.ConfigMaps(metav1.NamespaceSystem).Get(ctx, "extension-apiserver-authentication", metav1.GetOptions{})
	if err != nil && !apierrors.IsNotFound(err) {
		return err
	}
	proxy, err := parseFrontProxy(settings.Data)
	s.proxy.Store(proxy)
	return err
}

func parseFrontProxy(settings map[string]string) (*frontProxy, error) {
	p := &frontProxy{authorities: x509.NewCertPool()}
	if !p.authorities.AppendCertsFromPEM([]byte(settings["requestheader-client-ca-file"])) {
		return nil, errors.New("the API server has no --requestheader-client-ca-file")
	}
	for key, list := range map[string]*[]string{
		"requestheader-allowed-names":        &p.names,
		"requestheader-username-headers":     &p.userHeaders,
		"requestheader-uid-headers":          &p.uidHeaders,
		"requestheader-group-headers":        &p.groupHeaders,
		"requestheader-extra-headers-prefix": &p.extraPrefixes,
	} {
		if settings[key] == "" {
			continue
		}
		if err := json.Unmarshal([]byte(settings[key]), list); err != nil {
			return nil, fmt.Errorf("%s: %w", key, err)
		}
	}
	return p, nil
}

func (p *frontProxy) authenticate(r *http.Request) (user, error) {
	if p == nil {
		return user{}, apierrors.NewServiceUnavailable("the controller cannot recognise the API server yet; its log says why")
	}
	if !p.presented(r.TLS.PeerCertificates) {
		return user{}, apierrors.NewUnauthorized("only the API server may call the controller")
	}
	u := user{name: first(r.Header, p.userHeaders), uid: first(r.Header, p.uidHeaders), extra: map[string]authorizationv1.ExtraValue{}}
	if u.name == "" {
		return user{}, apierrors.NewUnauthorized("the API server named no user")
	}
	for _, header := range p.groupHeaders {
		u.groups = append(u.groups, r.Header.Values(header)...)
	}
	// Extras can narrow what a user may do, as a token's scopes do.
	for _, prefix := range p.extraPrefixes {
		for header, values := range r.Header {
			if key, ok := strings.CutPrefix(strings.ToLower(header), strings.ToLower(prefix)); ok {
				if unescaped, err := url.PathUnescape(key); err == nil {
					key = unescaped
				}
				u.extra[key] = append(u.extra[key], values...)
			}
		}
	}
	return u, nil
}

func (p *frontProxy) presented(chain []*x509.Certificate) bool {
	if len(chain) == 0 {
		return false
	}
	options := x509.VerifyOptions{Roots: p.authorities, Intermediates: x509.NewCertPool(), KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}}
	for _, intermediate := range chain[1:] {
		options.Intermediates.AddCert(intermediate)
	}
	_, err := chain[0].Verify(options)
	return err == nil && (len(p.names) == 0 || slices.Contains(p.names, chain[0].Subject.CommonName))
}

func first(header http.Header, names []string) string {
	for _, name := range names {
		if value := header.Get(name); value != "" {
			return value
		}
	}
	return ""
}
