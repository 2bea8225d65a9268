//go:build e2e

package e2e

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/lab"
)

var timeoutFlag = "--timeout=" + lab.Patience.String()

// client runs kubectl in one namespace. Its methods end the test on an error,
// except those whose names start with try.
type client struct {
	*testing.T
	namespace string
}

// driver is the client for the chart's namespace.
func driver(t *testing.T) client { return client{t, "nilfs-csi"} }

func (c client) must(out string, err error) string {
	c.Helper()
	if err != nil {
		c.Fatal(err)
	}
	return out
}

func (c client) try(args ...string) (string, error) { return c.tryWithInput("", args...) }

func (c client) tryWithInput(input string, args ...string) (string, error) {
	// Cleanups come here too, after the test's own context has ended.
	ctx, cancel := context.WithTimeout(context.Background(), lab.Patience+time.Minute)
	defer cancel()
	return lab.Command(ctx, input, "kubectl", append([]string{"--namespace", c.namespace}, args...)...)
}

func (c client) kubectl(args ...string) string {
	c.Helper()
	return c.must(c.try(args...))
}

func (c client) apply(manifests ...string) {
	c.Helper()
	c.must(c.tryWithInput(strings.Join(manifests, "\n---\n"), "apply", "--validate=false", "--filename=-"))
}

// get gives a field, such as ".spec.nodeName", of an object such as "pod/app".
func (c client) get(object, field string) string {
	c.Helper()
	return c.kubectl("get", object, "--output=jsonpath={"+field+"}")
}

func (c client) awaitField(object, field, value string) {
	c.Helper()
	c.kubectl("wait", timeoutFlag, "--for=jsonpath={"+field+"}="+value, object)
}

func (c client) awaitReady(pods ...string) {
	c.Helper()
	c.kubectl(append([]string{"wait", timeoutFlag, "--for=condition=Ready", "pod"}, pods...)...)
}

// remove deletes objects and waits until they are gone.
func (c client) remove(objects ...string) {
	c.Helper()
	c.kubectl(append([]string{"delete", timeoutFlag}, objects...)...)
}

func (c client) awaitGone(objects ...string) {
	c.Helper()
	c.kubectl(append([]string{"wait", timeoutFlag, "--for=delete"}, objects...)...)
}

func (c client) await(try func() error) {
	c.Helper()
	c.must("", lab.Await(c.Context(), try))
}

// awaitEvent waits for an Event on the named object, with text in its message.
func (c client) awaitEvent(name, reason, text string) {
	c.Helper()
	c.await(func() error {
		messages := c.kubectl("get", "events", "--all-namespaces", "--output=jsonpath={.items[*].message}", "--field-selector",
			fmt.Sprintf("involvedObject.namespace=%s,involvedObject.name=%s,reason=%s", c.namespace, name, reason))
		if messages == "" || !strings.Contains(messages, text) {
			return fmt.Errorf("%s has no Event %s that says %q, only %q", name, reason, text, messages)
		}
		return nil
	})
}

func (c client) trySh(pod, script string) (string, error) {
	return c.try("exec", pod, "--", "sh", "-ec", script)
}

// sh runs a script in a pod.
func (c client) sh(pod, script string) string {
	c.Helper()
	return c.must(c.trySh(pod, script))
}

// onNode runs a script as root on a node.
func (c client) onNode(n lab.Node, script string) string {
	c.Helper()
	return c.must(n.Run(c.Context(), script))
}

func (c client) equal(what, got, want string) {
	c.Helper()
	if got != want {
		c.Fatalf("%s: got %q, want %q", what, got, want)
	}
}

// podOn gives the name of a component's pod on a node.
func (c client) podOn(n lab.Node, component string) string {
	c.Helper()
	return c.kubectl("get", "pods", "--selector=app.kubernetes.io/component="+component,
		"--field-selector=spec.nodeName="+n.Name, "--output=jsonpath={.items[0].metadata.name}")
}

// keepEvidence writes down the cluster's state after a failure. The Events
// outlive a tenant's namespace because a failed tenant is not removed.
func keepEvidence(t *testing.T) {
	if !t.Failed() {
		return
	}
	c := driver(t)
	var evidence strings.Builder
	for _, command := range []string{
		"get nodes,pods,pvc,pv,volumesnapshots,volumesnapshotcontents --all-namespaces --output=wide",
		"get events --all-namespaces --sort-by=.metadata.creationTimestamp",
		"logs --selector=app.kubernetes.io/name=nilfs-csi --all-containers --prefix --tail=300 --ignore-errors --request-timeout=60s",
	} {
		out, err := c.try(strings.Fields(command)...)
		fmt.Fprintf(&evidence, "$ kubectl %s\n%s\n%v\n\n", command, out, err)
	}
	path := filepath.Join(os.Getenv(lab.DirEnv), "failure.log")
	c.must("", os.WriteFile(path, []byte(evidence.String()), 0o600))
	t.Logf("The objects, Events and logs are in %s.", path)
}
