// Package moves tests moves, drains, standbys and failovers against a real API server, with a
// controller and three node plugins that are processes of their own. The test plays the sidecars and the kubelets.
package moves

import (
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	authenticationv1 "k8s.io/api/authentication/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/rest"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster/kube/clientset"
	"github.com/nilfs-csi/nilfs-csi/internal/replication/archive"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/kubetest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/lab"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

const (
	mib = 1 << 20
	// shop is the namespace of the claims and their pods.
	shop = "/api/v1/namespaces/shop"
)

var patience = flag.Duration("patience", drivertest.Patience, "how long each wait may take")

// world is a cluster that the scenarios share, one after another.
type world struct {
	server     *kubetest.Server
	api        *clientset.Clientset
	controller *process
	// a and b are in one zone, and c is in another.
	a, b, c *process
	plugin  string
	// wrote, if set, is called when the API server has taken a write of the controller, which waits meanwhile.
	wrote atomic.Pointer[func(what string)]
}

// rig is the world in one scenario.
type rig struct {
	*world
	t *testing.T
}

func (w *world) nodes() []*process { return []*process{w.a, w.b, w.c} }

func newWorld(t *testing.T) *world {
	testenv.Need(t, testenv.FUSE)
	w := &world{server: kubetest.Start(t), plugin: filepath.Join(t.TempDir(), "kubectl-nilfs")}
	r := rig{w, t}
	if out, err := exec.CommandContext(t.Context(), "go", "build", "-o", w.plugin, "../../../cmd/kubectl-nilfs").CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	client, err := rest.HTTPClientFor(w.server.Config)
	r.must(err)
	w.api, err = clientset.New(w.server.Config, client)
	r.must(err)
	for _, name := range []string{home, "shop"} {
		r.do("POST", "/api/v1/namespaces", `{"metadata": {"name": %q}}`, name)
	}
	for _, name := range []string{"tls", "ca"} {
		r.do("POST", "/api/v1/namespaces/"+home+"/secrets", `{"metadata": {"name": %q}}`, name)
	}
	r.do("POST", "/api/v1/namespaces/"+home+"/serviceaccounts", `{"metadata": {"name": "node"}}`)
	r.do("POST", "/apis/storage.k8s.io/v1/csidrivers", `{"metadata": {"name": "csi.nilfs.io", "annotations": {%q: %q}}}`, kubectlapi.NamespaceAnnotation, home)
	r.do("POST", "/apis/apiextensions.k8s.io/v1/customresourcedefinitions", `{"metadata": {"name": "volumesnapshots.snapshot.storage.k8s.io",
"annotations": {"api-approved.kubernetes.io": "unapproved, for a test"}}, "spec": {"group": "snapshot.storage.k8s.io", "scope": "Namespaced",
"names": {"plural": "volumesnapshots", "kind": "VolumeSnapshot"}, "versions": [{"name": "v1", "served": true, "storage": true, "schema": {"openAPIV3Schema": {"type": "object"}}}]}}`)
	r.startController(client.Transport)
	w.a, w.b, w.c = r.startNode("a", "east"), r.startNode("b", "east"), r.startNode("c", "west")
	return w
}

func (r rig) startController(transport http.RoundTripper) {
	upstream, err := url.Parse(r.server.Config.Host)
	r.must(err)
	proxy := httptest.NewServer(&httputil.ReverseProxy{
		Rewrite: func(request *httputil.ProxyRequest) { request.SetURL(upstream) }, Transport: transport, FlushInterval: -1,
		ErrorLog: log.New(io.Discard, "", 0),
		ModifyResponse: func(response *http.Response) error {
			kind := regexp.MustCompile(`/(configmaps|persistentvolumes|pods)\b`).FindString(response.Request.URL.Path)
			if wrote := r.wrote.Load(); wrote != nil && kind != "" && response.Request.Method != http.MethodGet && response.StatusCode < http.StatusMultipleChoices {
				(*wrote)(response.Request.Method + " " + kind[1:])
			}
			return nil
		},
	})
	r.t.Cleanup(proxy.Close)
	c := newProcess(r.t, pluginPort)
	c.Server, c.Pool, c.NodeID, c.Archives, r.controller = proxy.URL, "", "", r.t.TempDir(), c
	r.must(os.Mkdir(filepath.Join(c.Archives, "main"), 0o700))
	for name, text := range map[string]string{"url": "file://" + r.t.TempDir(), "key": archive.NewKey().Text()} {
		r.must(os.WriteFile(filepath.Join(c.Archives, "main", name), []byte(text), 0o600))
	}
	r.do("POST", "/api/v1/namespaces/"+home+"/services", `{"metadata": {"name": "api"}, "spec": {"type": "ExternalName", "externalName": %q}}`, c.ip())
	r.do("POST", "/apis/apiregistration.k8s.io/v1/apiservices", `{"metadata": {"name": "v1.csi.nilfs.io"}, "spec": {"group": "csi.nilfs.io", "version": "v1",
"groupPriorityMinimum": 100, "versionPriority": 100, "service": {"namespace": %q, "name": "api", "port": %s}}}`, home, pluginPort)
	c.start()
}

func (r rig) addNode(name, zone string) {
	r.do("POST", "/api/v1/nodes", `{"metadata": {"name": %[1]q, "labels": {"csi.nilfs.io/node": %[1]q, "kubernetes.io/hostname": %[1]q, "topology.kubernetes.io/zone": %q}},
"status": {"allocatable": {"cpu": "2", "pods": "110"}}}`, name, zone)
}

func (r rig) startNode(name, zone string) *process {
	n, pods := newProcess(r.t, apiPort), "/api/v1/namespaces/"+home+"/pods"
	n.NodeID, n.KeepFree, n.FUSEHost, n.TokenFile = name, "0", filepath.Join(n.Dir, "host.sock"), filepath.Join(n.Dir, "token")
	n.Server, n.Token, n.CAFile = r.server.Config.Host, r.server.Config.BearerToken, r.server.Config.CAFile
	n.ControllerClient, n.GroupControllerClient = r.controller.ControllerClient, r.controller.GroupControllerClient
	r.addNode(name, zone)
	r.do("POST", pods, `{"metadata": {"name": %[1]q, "labels": {"component": "node"}}, "spec": {"nodeName": %[1]q, "serviceAccountName": "node",
"containers": [{"name": "plugin", "image": "none", "ports": [{"name": "api", "containerPort": %s}]}]}}`, name, apiPort)
	r.do("PATCH", pods+"/"+name+"/status", `{"status": {"podIP": %q, "conditions": [{"type": "Ready", "status": "True"}]}}`, n.ip())
	var token authenticationv1.TokenRequest
	r.must(json.Unmarshal(r.do("POST", "/api/v1/namespaces/"+home+"/serviceaccounts/node/token",
		`{"spec": {"audiences": ["csi.nilfs.io"], "boundObjectRef": {"apiVersion": "v1", "kind": "Pod", "name": %q}}}`, name), &token))
	r.must(os.WriteFile(n.TokenFile, []byte(token.Status.Token), 0o600))
	n.beside("fuse-host", "--socket", n.FUSEHost)
	n.beside("cleaner", "--pool", n.Pool)
	n.start()
	return n
}

func (r rig) must(err error) {
	r.t.Helper()
	testenv.Must(r.t, err)
}

func (r rig) do(method, path, body string, args ...any) []byte {
	r.t.Helper()
	reply, err := r.server.Try(method, path, body, args...)
	r.must(err)
	return reply
}

// await tells the last error if it gives up.
func (r rig) await(try func() error) {
	r.t.Helper()
	for deadline := time.Now().Add(*patience); ; time.Sleep(50 * time.Millisecond) {
		if err := try(); err == nil {
			return
		} else if time.Now().After(deadline) {
			r.t.Fatal(err)
		}
	}
}

func unless(ok bool, format string, args ...any) error {
	if ok {
		return nil
	}
	return fmt.Errorf(format, args...)
}

// tryNilfs runs kubectl nilfs, and gives its result, or its complaint as the error.
func (r rig) tryNilfs(args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(r.t.Context(), *patience)
	defer cancel()
	return lab.Command(ctx, "", r.plugin, append([]string{"--kubeconfig", r.server.Kubeconfig, "--namespace=shop"}, args...)...)
}

// nilfs repeats a command while the controller or a node may be starting.
func (r rig) nilfs(args ...string) (out string) {
	r.t.Helper()
	r.await(func() (err error) { out, err = r.tryNilfs(args...); return err })
	return out
}

func (r rig) refuses(why string, args ...string) {
	r.t.Helper()
	r.await(func() error {
		out, err := r.tryNilfs(args...)
		if err == nil {
			r.t.Fatalf("%q has succeeded: %s", args, out)
		}
		return unless(strings.Contains(err.Error(), why), "the refusal does not say %q: %w", why, err)
	})
}

func ask[T any](r rig, args ...string) (result T) {
	r.t.Helper()
	r.must(json.Unmarshal([]byte(r.nilfs(append(args, "--output=json")...)), &result))
	return result
}

func (r rig) events(name, reason string) (messages []string) {
	list, err := r.api.Events("shop").List(r.t.Context(), metav1.ListOptions{FieldSelector: "involvedObject.name=" + name + ",reason=" + reason})
	r.must(err)
	for _, e := range list.Items {
		messages = append(messages, e.Message)
	}
	return messages
}

func (r rig) awaitEvent(name, reason, text string) {
	r.t.Helper()
	r.await(func() error {
		messages := r.events(name, reason)
		return unless(strings.Contains(strings.Join(messages, "\n"), text), "%s has no Event %s that says %q, only %q", name, reason, text, messages)
	})
}

func (r rig) cordon(on bool, nodes ...*process) {
	for _, n := range nodes {
		r.do("PATCH", "/api/v1/nodes/"+n.NodeID, `{"spec": {"unschedulable": %t}}`, on)
	}
}

func (r rig) outOfService(n *process, on bool) {
	taints := map[bool]string{true: `[{"key": "node.kubernetes.io/out-of-service", "effect": "NoExecute"}]`, false: "null"}
	r.do("PATCH", "/api/v1/nodes/"+n.NodeID, `{"spec": {"taints": %s}}`, taints[on])
}

// awaitNodes waits until the controller reaches them all.
func (r rig) awaitNodes() {
	for _, n := range r.nodes() {
		r.await(func() error {
			_, err := r.controller.GetCapacity(r.t.Context(), &csi.GetCapacityRequest{AccessibleTopology: topology(n)})
			return err
		})
	}
}

func topology(n *process) *csi.Topology {
	return &csi.Topology{Segments: map[string]string{api.TopologyKey: n.NodeID}}
}

// placements gives the text of them all.
func (r rig) placements() (text string) {
	list, err := r.api.ConfigMaps(home).List(r.t.Context(), metav1.ListOptions{LabelSelector: kubectlapi.PlacementLabel})
	r.must(err)
	for _, m := range list.Items {
		text += fmt.Sprintln(m.Data)
	}
	return text
}
