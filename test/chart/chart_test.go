// Package chart lints and renders the Helm chart with the real helm.
package chart

import (
	"encoding/json"
	"flag"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/tools"
)

const (
	chart     = "../../deploy/helm"
	manifests = "../../deploy/manifests"
	// everything turns on all that is off by default.
	everything = "--set=snapshotController.enabled=true,groupSnapshots.enabled=true,storageClass.default=true,storageClass.mountOptions={noatime}," +
		"snapshotMetadata.enabled=true,snapshotMetadata.tlsSecret=cbt,snapshotMetadata.caCert=PEM," +
		"monitoring.podMonitor.enabled=true,monitoring.alerts.enabled=true,monitoring.alerts.labels.release=p," +
		"monitoring.dashboard.enabled=true,imagePullSecrets[0].name=registry,fuse.podAnnotations.a=b," +
		"priorityClassQuota.enabled=true,openshift.enabled=true,controller.hostNetwork=true," +
		"archives.main.url=s3://b/p,archives.main.secret=master-key,archives.main.ca=PEM,controller.serviceAccountAnnotations.role=r," +
		"archives.shelf.url=file:///shelf,archives.shelf.secret=master-key,archives.shelf.volume.hostPath.path=/srv/shelf"
)

var update = flag.Bool("update", false, "write deploy/manifests")

func helm(t *testing.T, args ...string) (string, error) {
	t.Helper()
	dir, err := tools.Build(t.Context(), "helm")
	if err != nil {
		t.Fatal(err)
	}
	cmd := exec.CommandContext(t.Context(), filepath.Join(dir, "helm"), append(args, "--namespace=nilfs-csi", "--kube-version=1.37.0")...)
	cmd.Env = append(os.Environ(), "KUBECONFIG="+filepath.Join(t.TempDir(), "none"))
	out, err := cmd.CombinedOutput()
	return string(out), err
}

func render(t *testing.T, args ...string) string {
	t.Helper()
	out, err := helm(t, append([]string{"template", "nilfs-csi", chart}, args...)...)
	if err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	return out
}

func read(t *testing.T, path string) string {
	t.Helper()
	b, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(b)
}

func TestLint(t *testing.T) {
	for _, values := range []string{"--set=logLevel=0", everything, "--values=../e2e/values.yaml"} {
		if out, err := helm(t, "lint", "--strict", chart, values); err != nil {
			t.Errorf("with %s: %v\n%s", values, err, out)
		}
	}
}

func TestManifestsMatchChart(t *testing.T) {
	const header = "# Rendered from deploy/helm by `make manifests`.\n"
	const namespace = `---
apiVersion: v1
kind: Namespace
metadata:
  name: nilfs-csi
  labels:
    pod-security.kubernetes.io/enforce: privileged
`
	for name, want := range map[string]string{
		"nilfs-csi.yaml":           header + namespace + render(t, "--set=fuse.legacyPods=remove"),
		"snapshot-controller.yaml": header + render(t, "--set=snapshotController.enabled=true", "--show-only=templates/snapshot-controller.yaml"),
	} {
		path := filepath.Join(manifests, name)
		if *update {
			if err := os.WriteFile(path, []byte(want), 0o644); err != nil {
				t.Fatal(err)
			}
		}
		if diff := cmp.Diff(want, read(t, path)); diff != "" {
			t.Errorf("%s is out of date; run `make manifests`:\n%s", name, diff)
		}
	}
}

func TestRenderingIsRepeatableAndHoldsNoKey(t *testing.T) {
	first := render(t, everything)
	if diff := cmp.Diff(first, render(t, everything)); diff != "" {
		t.Error(diff)
	}
	if secret := render(t, "--show-only=templates/secret.yaml"); regexp.MustCompile(`(?m)^(data|stringData):`).MatchString(secret) {
		t.Errorf("the Secret is not empty:\n%s", secret)
	}
}

func TestNoNodeMayReadTheAuthority(t *testing.T) {
	for template, want := range map[string]bool{"rbac-controller": true, "controller": true, "rbac-node": false, "node": false, "fuse": false} {
		if got := strings.Contains(render(t, everything, "--show-only=templates/"+template+".yaml"), "nilfs-csi-ca"); got != want {
			t.Errorf("%s names the authority's Secret: %v", template, got)
		}
	}
	for line := range strings.Lines(render(t, everything, "--show-only=templates/rbac-node.yaml")) {
		if strings.Contains(line, "secrets") && !strings.Contains(line, "resourceNames: [nilfs-csi-tls], verbs: [get]") {
			t.Errorf("a node has the right %s", line)
		}
	}
}

func TestEveryProcessOfANodeGetsThePools(t *testing.T) {
	const pools = "--set=pools.fast.path=/mnt/nvme/,pools.slow.path=/mnt/hdd,fuse.legacyPods=remove"
	all := render(t, pools)
	for text, want := range map[string]int{
		"--pools=fast=/mnt/nvme/nilfs-csi,slow=/mnt/hdd/nilfs-csi": 3, `mountPath: "/mnt/nvme"`: 3, ` path: "/mnt/hdd"`: 2,
	} {
		if got := strings.Count(all, text); got != want {
			t.Errorf("%s is there %d times, want %d", text, got, want)
		}
	}
}

func TestOneValueMovesTheKubeletDirectory(t *testing.T) {
	want := strings.ReplaceAll(render(t), "/var/lib/kubelet", "/srv/k")
	for _, dir := range []string{"/srv/k", "/srv/k/", "/srv//k//"} {
		if diff := cmp.Diff(want, render(t, "--set=kubeletDir="+dir)); diff != "" {
			t.Errorf("with %s:\n%s", dir, diff)
		}
	}
}

func TestOptionalParts(t *testing.T) {
	plain, full := render(t, "--include-crds"), render(t, "--include-crds", everything)
	for _, text := range []string{
		"kind: CustomResourceDefinition", "snapshot-controller:v", "kind: PodMonitor", "kind: PrometheusRule", "grafana_dashboard",
		"CSIVolumeGroupSnapshot=true", "volumegroupsnapshotcontents/status", "csi-snapshot-metadata:v", "kind: SnapshotMetadataService", "snapshotmetadataservices], verbs",
	} {
		if strings.Contains(plain, text) || !strings.Contains(full, text) {
			t.Errorf("%q should be there only when asked for", text)
		}
	}
	// Uninstalling deletes what is a template, and a CRD takes its objects with it.
	if strings.Contains(render(t, everything), "kind: CustomResourceDefinition") {
		t.Error("a CRD is a template")
	}
}

func TestOnlyTheControllerGetsAnArchivesSecret(t *testing.T) {
	const secret, shelf = `name: "master-key"`, `{name: shelf-shelf, mountPath: "/shelf"}`
	controller, node := render(t, everything, "--show-only=templates/controller.yaml"), render(t, everything, "--show-only=templates/node.yaml")
	if n := strings.Count(controller, secret); n != 2 || strings.Count(render(t, everything), secret) != n || strings.Count(controller, "mountPath: /run/archives/") != n {
		t.Errorf("the two stores' Secret is not in just the controller's container:\n%s", controller)
	}
	if !strings.Contains(controller, shelf) || !strings.Contains(node, shelf) {
		t.Error("the controller or the node lacks the directory")
	}
}

func TestPluginAPICanBeSwitchedOff(t *testing.T) {
	on, off := render(t), render(t, "--set=pluginAPI.enabled=false")
	for _, text := range []string{"kind: APIService", "--plugin-api-service", "subjectaccessreviews", "files/proxy"} {
		if !strings.Contains(on, text) || strings.Contains(off, text) {
			t.Errorf("%q should be there only while it is on", text)
		}
	}
}

func TestNumericParametersBecomeStrings(t *testing.T) {
	values := filepath.Join(t.TempDir(), "values.yaml")
	if err := os.WriteFile(values, []byte("storageClass: {parameters: {blockSize: 1024}}"), 0o600); err != nil {
		t.Fatal(err)
	}
	if out := render(t, "--values", values, "--show-only=templates/driver.yaml"); !strings.Contains(out, `blockSize: "1024"`) {
		t.Error(out)
	}
}

func TestBadValuesAreNamed(t *testing.T) {
	for value, want := range map[string]string{
		"kubeletDir=var/lib/kubelet":        "kubeletDir",
		"kubeletdir=/var/lib/kubelet":       "kubeletdir",
		"poolDir=/":                         "poolDir",
		"poolDir=/var/lib/kubelet/pool":     "poolDir must lie outside kubeletDir",
		"snapshotMetadata.enabled=true":     "snapshotMetadata.",
		"node.maxInlineSize=large":          "maxInlineSize",
		"node.backend=zfs":                  "backend",
		"sidecars.timeout=soon":             "timeout",
		"storageClass.reclaimPolicy=Keep":   "reclaimPolicy",
		"pools.a.path=/var/lib":             "pools.a.path overlaps",
		"pools.a.path=/m,pools.b.path=/m/n": "pools.b.path overlaps pools.a.path",
		"pools.default.path=/m":             "default",
		"pools.a.dir=/m":                    "path",
		"archives.a.url=s3://b":             "secret",

		"archives.a.secret=s,archives.a.url=https://b":    "url",
		"archives.a.secret=s,archives.a.url=s3://i:s@b":   "url",
		"archives.a.secret=s,archives.a.url=file:///d":    "needs a volume",
		"archives.none.secret=s,archives.none.url=s3://b": "none",
	} {
		if out, err := helm(t, "template", chart, "--set="+value); err == nil || !strings.Contains(out, want) {
			t.Errorf("with %s: got %v, and want an error about %s:\n%.300s", value, err, want, out)
		}
	}
}

// With --help a command reads its flags and does nothing.
func TestProgramKnowsTheChartsFlags(t *testing.T) {
	binary := testenv.Binary(t)
	commands := regexp.MustCompile(`args:\n +- [a-z-]+\n( +- .*\n)*`).FindAllString(render(t, everything), -1)
	var checked int
	for _, command := range commands {
		var args []string
		for _, line := range strings.Split(strings.TrimSpace(command), "\n")[1:] {
			args = append(args, strings.Trim(strings.TrimPrefix(strings.TrimSpace(line), "- "), `"`))
		}
		if strings.HasPrefix(args[0], "-") {
			continue // a sidecar's
		}
		checked++
		if out, err := exec.CommandContext(t.Context(), binary, append(args, "--help")...).CombinedOutput(); err != nil {
			t.Errorf("%q: %v\n%s", args, err, out)
		}
	}
	if checked != 5 {
		t.Errorf("found %d commands, want controller, node, cleaner and two of fuse-host", checked)
	}
}

// A tool that renders the chart without a cluster would prune them.
func TestTheFirstReleasesFUSEPodsAreKeptUnlessRemoved(t *testing.T) {
	const kept = "type: OnDelete"
	if !strings.Contains(render(t), kept) {
		t.Error("they are gone by default")
	}
	if strings.Contains(render(t, "--set=fuse.legacyPods=remove"), kept) {
		t.Error("they cannot be removed")
	}
}

func TestMonitoringUsesRealMetrics(t *testing.T) {
	var source strings.Builder
	for _, root := range []string{"../../internal", "../../pkg"} {
		if err := filepath.WalkDir(root, func(path string, _ fs.DirEntry, err error) error {
			if strings.HasSuffix(path, ".go") && !strings.HasSuffix(path, "_test.go") {
				source.WriteString(read(t, path))
			}
			return err
		}); err != nil {
			t.Fatal(err)
		}
	}
	dashboard := read(t, chart+"/files/dashboard.json")
	if !json.Valid([]byte(dashboard)) {
		t.Error("the dashboard is not JSON")
	}
	text := dashboard + read(t, chart+"/files/alerts.yaml") + read(t, "../../docs/operating.md")
	for _, name := range regexp.MustCompile(`nilfs_(volume|pool|cleaner|scrub|csi)_\w+`).FindAllString(text, -1) {
		name = strings.TrimSuffix(strings.TrimSuffix(name, "_count"), "_bucket")
		if !strings.Contains(source.String(), strings.TrimPrefix(name, "nilfs_")+`"`) {
			t.Errorf("nothing exports %s", name)
		}
	}
}
