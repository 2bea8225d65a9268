// Package apiserver serves the claim API from the controller, behind the API server's
// aggregator. It decides who may do what to which volume; the volume's node does
// the work.
//
// It is plain net/http: k8s.io/apiserver would add its weight to every FUSE
// server, since they are the same program.
package apiserver

import (
	"cmp"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster/kube/clientset"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster/pki"
	"github.com/nilfs-csi/nilfs-csi/internal/controller"
	"github.com/nilfs-csi/nilfs-csi/internal/controller/catalog"
	"github.com/nilfs-csi/nilfs-csi/internal/controller/doctor"
	"github.com/nilfs-csi/nilfs-csi/internal/controller/mover"
)

// apiTimeout bounds the exchanges with the API server for one purpose.
const apiTimeout = 20 * time.Second

// Config describes the server.
type Config struct {
	Listener net.Listener
	// Name is the DNS name of its Service, which the aggregator verifies.
	Name string
	// Kubernetes reaches the API server as the controller.
	Kubernetes *clientset.Clientset
	// Events may be nil.
	Events Recorder
	// Archives may be nil.
	Archives *catalog.Stores
	// Mover may be nil.
	Mover *mover.Mover
	// Classes may be nil.
	Classes doctor.Judge
}

// Recorder raises Events.
type Recorder interface {
	Inform(cluster.Notice)
	WarnOf(object *corev1.ObjectReference, reason, message string)
}

type server struct {
	Config
	keys   *pki.Keyring
	nodes  *controller.Nodes
	proxy  atomic.Pointer[frontProxy] // nil while nobody is trusted
	warned time.Time
}

// Run serves until ctx ends, which cuts the calls under way. Every refresh it
// reads whom to trust, and tells the API server which authorities to trust.
func Run(ctx context.Context, config Config, keys *pki.Keyring, nodes *controller.Nodes, refresh time.Duration) error {
	config.Archives = cmp.Or(config.Archives, catalog.New(""))
	s := &server{Config: config, keys: keys, nodes: nodes}
	web := &http.Server{
		Handler:           s.routes(),
		ReadHeaderTimeout: apiTimeout,
		IdleTimeout:       5 * time.Minute,
		MaxHeaderBytes:    256 << 10,
		ErrorLog:          klog.NewStandardLogger("INFO"),
		TLSConfig: &tls.Config{
			MinVersion:     tls.VersionTLS12,
			GetCertificate: keys.ServingCertificate(config.Name),
			// Each request verifies it, since a connection can outlive an authority.
			ClientAuth: tls.RequestClientCert,
		},
	}
	var running sync.WaitGroup
	defer running.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	running.Go(func() { repeat(ctx, refresh, "Cannot learn how to recognise the API server", s.loadFrontProxy) })
	running.Go(func() { repeat(ctx, refresh, "Cannot update the APIService's caBundle", s.publishAuthorities) })
	running.Go(func() { repeat(ctx, refresh, "The API server cannot reach this API", s.checkReached) })
	context.AfterFunc(ctx, func() { _ = web.Close() })
	if err := web.ServeTLS(config.Listener, "", ""); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}

func repeat(ctx context.Context, every time.Duration, complaint string, step func(context.Context) error) {
	var logged string
	for {
		bounded, cancel := context.WithTimeout(ctx, apiTimeout)
		err := step(bounded)
		cancel()
		pause := min(every, 2*time.Second)
		if err == nil {
			pause, logged = every, ""
		} else if err.Error() != logged && ctx.Err() == nil {
			logged = err.Error()
			klog.ErrorS(err, complaint)
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
	}
}

// handler answers a caller whom the API server vouches for. It may return an
// error only if it has written nothing.
type handler func(w http.ResponseWriter, r *http.Request, caller user) error

func (s *server) routes() http.Handler {
	mux := http.NewServeMux()
	route := func(pattern string, handle handler) {
		mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
			caller, err := s.proxy.Load().authenticate(r)
			if err == nil {
				err = handle(w, r, caller)
			}
			if err != nil {
				refuse(w, err)
			}
		})
	}
	for op, grant := range kubectlapi.Grants {
		route(grant.Method+" "+op.Route("{namespace}", "{claim}"), func(w http.ResponseWriter, r *http.Request, caller user) error {
			if answer := ownOperations[op]; answer != nil {
				return s.answer(w, r, caller, op, answer)
			}
			return s.perform(w, r, caller, op)
		})
	}
	for path, document := range discovery() {
		route("GET "+path, func(w http.ResponseWriter, _ *http.Request, _ user) error {
			writeJSON(w, http.StatusOK, document)
			return nil
		})
	}
	route("/", func(_ http.ResponseWriter, r *http.Request, _ user) error {
		return failure(http.StatusNotFound, metav1.StatusReasonNotFound, "this version of the driver has no route %s %s", r.Method, r.URL.Path)
	})
	return mux
}

func refuse(w http.ResponseWriter, err error) {
	var known *apierrors.StatusError
	if !errors.As(err, &known) {
		known = apierrors.NewInternalError(err)
	}
	status := known.Status()
	status.TypeMeta = metav1.TypeMeta{APIVersion: "v1", Kind: "Status"}
	writeJSON(w, int(status.Code), status)
}

func writeJSON(w http.ResponseWriter, code int, document any) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(code)
	_ = json.NewEncoder(w).Encode(document) // fails only if the caller has gone
}
