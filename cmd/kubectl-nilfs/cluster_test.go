package main

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	authorizationv1 "k8s.io/api/authorization/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/cli-runtime/pkg/genericclioptions"
	"k8s.io/client-go/rest"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster/kube"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster/pki"
	"github.com/nilfs-csi/nilfs-csi/internal/controller"
	"github.com/nilfs-csi/nilfs-csi/internal/controller/apiserver"
	"github.com/nilfs-csi/nilfs-csi/internal/controller/catalog"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/clustertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
)

const (
	serviceName    = "nilfs-csi-api.nilfs-csi.svc"
	settingsPath   = "/api/v1/namespaces/kube-system/configmaps/extension-apiserver-authentication"
	apiServicePath = "/apis/apiregistration.k8s.io/v1/apiservices/v1.csi.nilfs.io"
	claimsPath     = "/api/v1/namespaces/shop/persistentvolumeclaims"
	volumePath     = "/api/v1/persistentvolumes/pv"
)

// rig is a real controller and node, behind a stand-in for the API server that
// authorises nothing itself. The claim shop/data is bound to volume.
type rig struct {
	*clustertest.Rig
	t          *testing.T
	node       *clustertest.Node
	volume     drivertest.Volume
	api        *httptest.Server
	controller string
	proxyCA    tls.Certificate

	mu      sync.Mutex
	objects map[string]string // by path
	deleted []string
	said    bytes.Buffer // by the last command, beside its result
	// cutAfter, if set, is how much of a reply the API server passes on.
	cutAfter int64
}

func newRig(t *testing.T) *rig {
	r := &rig{Rig: clustertest.New(t), t: t, objects: map[string]string{apiServicePath: "{}"}}
	r.node = r.AddNode("node-a")
	request := drivertest.Spec{Name: "data", Size: 16 << 20}.Request()
	created, err := r.CreateVolume(t.Context(), request)
	r.Must(err)
	r.volume.ID = created.GetVolume().GetVolumeId()
	r.volume.Image = r.node.Config.Pool + "/volumes/" + drivertest.KeyOf(r.volume.ID) + "/volume.img"
	pvc := `{"metadata": {"name": "data", "uid": "1", "annotations": {"volume.kubernetes.io/storage-provisioner": "csi.nilfs.io"}},
		"spec": {"volumeName": "pv", "resources": {"requests": {"storage": "1Mi"}}}, "status": {"phase": "Bound", "capacity": {"storage": "16Mi"}}}`
	r.put(claimsPath+"/data", pvc)
	r.put(claimsPath, `{"items": [`+pvc+`]}`)
	r.bind("1", kubectlapi.Group)
	r.proxyCA = r.certificate("front-proxy", nil)
	r.trust(r.proxyCA)

	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	r.Must(err)
	r.controller, r.api = listener.Addr().String(), httptest.NewServer(r)
	t.Cleanup(r.api.Close)
	api, err := kube.Connect(t.Context(), &rest.Config{Host: r.api.URL}, kube.Config{})
	r.Must(err)
	keys := r.Cluster.NewKeyring(pki.Controller)
	nodes := controller.NewNodes(r.Cluster, keys)
	var running sync.WaitGroup
	t.Cleanup(running.Wait)
	running.Go(func() { keys.Run(t.Context()) })
	running.Go(func() { nodes.Run(t.Context()) })
	running.Go(func() {
		config := apiserver.Config{Listener: listener, Name: serviceName, Kubernetes: api.Clientset(), Events: api, Archives: catalog.New(r.Archives)}
		if err := apiserver.Run(t.Context(), config, keys, nodes, 100*time.Millisecond); err != nil {
			t.Error(err)
		}
	})
	r.awaitService()
	return r
}

func (r *rig) awaitService() {
	r.Eventually("the plugin works", func() bool {
		_, err := r.try("", "status", "data")
		return err == nil
	})
}

func (r *rig) put(path, object string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.objects[path] = object
}

func (r *rig) get(path string) string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.objects[path]
}

func (r *rig) cut(after int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.cutAfter = int64(after)
}

func (r *rig) bind(claimUID, driver string) {
	r.put(volumePath, fmt.Sprintf(`{"spec": {"claimRef": {"namespace": "shop", "name": "data", "uid": %q}, "csi": {"driver": %q, "volumeHandle": %q}}}`,
		claimUID, driver, r.volume.ID))
}

func (r *rig) trust(ca tls.Certificate) {
	settings, err := json.Marshal(corev1.ConfigMap{Data: map[string]string{
		"requestheader-client-ca-file":       string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: ca.Leaf.Raw})),
		"requestheader-allowed-names":        `["aggregator"]`,
		"requestheader-username-headers":     `["X-Remote-User"]`,
		"requestheader-group-headers":        `["X-Remote-Group"]`,
		"requestheader-extra-headers-prefix": `["X-Remote-Extra-"]`,
	}})
	r.Must(err)
	r.put(settingsPath, string(settings))
}

// certificate makes a client's certificate, or with no issuer an authority.
func (r *rig) certificate(name string, issuer *tls.Certificate) tls.Certificate {
	public, private, err := ed25519.GenerateKey(nil)
	r.Must(err)
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, NotAfter: time.Now().Add(time.Hour), IsCA: issuer == nil, BasicConstraintsValid: true,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
	}
	if issuer == nil {
		issuer = &tls.Certificate{Leaf: template, PrivateKey: private}
	}
	der, err := x509.CreateCertificate(rand.Reader, template, issuer.Leaf, public, issuer.PrivateKey)
	r.Must(err)
	leaf, err := x509.ParseCertificate(der)
	r.Must(err)
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: private, Leaf: leaf}
}

// transport verifies the controller as the aggregator does, by the APIService.
func (r *rig) transport(client ...tls.Certificate) *http.Transport {
	var service struct{ Spec struct{ CABundle []byte } }
	r.Must(json.Unmarshal([]byte(r.get(apiServicePath)), &service))
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(service.Spec.CABundle)
	return &http.Transport{DisableKeepAlives: true, TLSClientConfig: &tls.Config{RootCAs: roots, ServerName: serviceName, Certificates: client}}
}

func (r *rig) ServeHTTP(w http.ResponseWriter, request *http.Request) {
	path := request.URL.Path
	if strings.HasPrefix(path, kubectlapi.Prefix) {
		r.aggregate(w, request)
		return
	}
	body, _ := io.ReadAll(request.Body)
	w.Header().Set("Content-Type", "application/json")
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case strings.HasSuffix(path, "/subjectaccessreviews"):
		var review authorizationv1.SubjectAccessReview
		_ = json.Unmarshal(body, &review)
		fmt.Fprintf(w, `{"status": {"allowed": %t}}`, allowed(review.Spec))
	case strings.HasSuffix(path, "/selfsubjectaccessreviews"):
		fmt.Fprintf(w, `{"status": {"allowed": %t}}`, request.Header.Get("Impersonate-User") == "owner")
	case request.Method == http.MethodDelete:
		r.deleted = append(r.deleted, path)
		if strings.Contains(r.objects[path], `"undeleted-`) {
			delete(r.objects, path)
		}
	case request.Method == http.MethodPatch && path != apiServicePath:
		r.objects["PATCH "+path] = string(body)
		fmt.Fprint(w, r.objects[path])
	case request.Method == http.MethodPost && bytes.Contains(body, []byte(`"undeleted-`)):
		r.objects[path] = string(body)
		fmt.Fprint(w, r.createBound(path, body))
	case request.Method != http.MethodGet:
		r.objects[path] = string(body)
		fmt.Fprint(w, string(body))
	case r.objects[path] == "":
		w.WriteHeader(http.StatusNotFound)
	default:
		fmt.Fprint(w, r.objects[path])
	}
}

// createBound stores a claim or a PersistentVolume, as if the two had been bound at once.
func (r *rig) createBound(collection string, body []byte) string {
	var object struct{ Metadata struct{ Name string } }
	_ = json.Unmarshal(body, &object)
	stored := strings.NewReplacer(`"metadata":{`, `"metadata":{"uid":"2","namespace":"shop",`, `"status":{}`, `"status":{"phase":"Bound"}`).Replace(string(body))
	r.objects[collection+"/"+object.Metadata.Name] = stored
	return stored
}

// client gives the owner's, for a call that no command makes.
func (r *rig) client() *client {
	flags := genericclioptions.NewConfigFlags(false)
	*flags.KubeConfig, *flags.APIServer, *flags.Namespace, *flags.Impersonate = os.DevNull, r.api.URL, "shop", "owner"
	c, err := newClient(flags)
	r.Must(err)
	return c
}

// allowed lets the owner do anything, and a group do what its name says.
func allowed(review authorizationv1.SubjectAccessReviewSpec) bool {
	a := review.ResourceAttributes
	grant := fmt.Sprintf("%s %s/%s.%s %s/%s", a.Verb, a.Resource, a.Subresource, a.Group, a.Namespace, a.Name)
	return review.Extra["example.com/scope"] == nil && (review.User == "owner" || slices.Contains(review.Groups, grant))
}

func (r *rig) aggregate(w http.ResponseWriter, request *http.Request) {
	proxy := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "https", Host: r.controller})
	proxy.Transport = r.transport(r.certificate("aggregator", &r.proxyCA))
	proxy.ModifyResponse = func(reply *http.Response) error {
		r.mu.Lock()
		defer r.mu.Unlock()
		if r.cutAfter > 0 {
			reply.Header.Del("Content-Length")
			reply.Body = struct {
				io.Reader
				io.Closer
			}{io.LimitReader(reply.Body, r.cutAfter), reply.Body}
		}
		return nil
	}
	request.Header.Set("X-Remote-User", request.Header.Get("Impersonate-User"))
	request.Header["X-Remote-Group"] = request.Header["Impersonate-Group"]
	proxy.ServeHTTP(w, request)
}

// try runs the plugin as the owner, unless args name someone else.
func (r *rig) try(input string, args ...string) (string, error) {
	var out bytes.Buffer
	cmd := newRootCommand()
	cmd.SetArgs(append([]string{"--kubeconfig=/dev/null", "--server=" + r.api.URL, "--namespace=shop", "--as=owner"}, args...))
	cmd.SetIn(strings.NewReader(input))
	cmd.SetOut(&out)
	r.said.Reset()
	cmd.SetErr(&r.said)
	ctx, cancel := context.WithTimeout(r.t.Context(), drivertest.Patience)
	defer cancel()
	err := cmd.ExecuteContext(ctx)
	return out.String(), err
}

func (r *rig) run(args ...string) string {
	r.t.Helper()
	out, err := r.try("", args...)
	r.Must(err)
	r.t.Logf("%q\n%s", args, out)
	return out
}

func (r *rig) refuses(why string, args ...string) {
	r.t.Helper()
	if out, err := r.try("", args...); err == nil || !strings.Contains(err.Error(), why) || out != "" {
		r.t.Errorf("%q: got %q, %v; want a refusal that says %q", args, out, err, why)
	}
}
