package chart

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

func TestPlatformSettings(t *testing.T) {
	plain := render(t)
	for values, c := range map[string]struct{ adds, drops []string }{
		"priorityClassQuota.enabled=true": {adds: []string{"kind: ResourceQuota", "values: [system-node-critical, system-cluster-critical]"}},
		"openshift.enabled=true,snapshotController.enabled=true": {
			adds:  []string{"resourceNames: [privileged]", "name: nilfs-csi-node-scc", "{kind: ServiceAccount, name: nilfs-csi-fuse,", "seLinuxMount: true"},
			drops: []string{"runAsUser", "runAsGroup"},
		},
		"openshift.enabled=true,controller.hostNetwork=true": {adds: []string{"resourceNames: [hostnetwork-v2]", "hostNetwork: true"}},
		"seLinuxMount=true":           {adds: []string{"seLinuxMount: true"}},
		"pluginAPI.port=10250":        {adds: []string{"--plugin-api-address=:10250", "containerPort: 10250"}, drops: []string{"9443"}},
		"backupClass.enabled=false":   {drops: []string{"nilfs-backup"}},
		"snapshotRoles.enabled=false": {drops: []string{"aggregate-to-edit"}},
	} {
		out := render(t, "--set="+values)
		for _, text := range c.adds {
			if strings.Contains(plain, text) || !strings.Contains(out, text) {
				t.Errorf("%q should be there only with %s", text, values)
			}
		}
		for _, text := range c.drops {
			if !strings.Contains(plain, text) || strings.Contains(out, text) {
				t.Errorf("%q should go with %s", text, values)
			}
		}
	}
}

// So helm upgrade --reuse-values leaves them.
func TestValuesThatAReleaseLackedMayBeAbsent(t *testing.T) {
	values := filepath.Join(t.TempDir(), "values.yaml")
	const absent = "{priorityClassQuota: null, openshift: null, seLinuxMount: null, backupClass: null, snapshotRoles: null, " +
		"pluginAPI: {port: null}, controller: {hostNetwork: null}, node: {keepFree: null}}"
	if err := os.WriteFile(values, []byte(absent), 0o600); err != nil {
		t.Fatal(err)
	}
	out := render(t, "--values", values)
	for _, text := range []string{"containerPort: 9443", "seLinuxMount: false", "--keep-free=30%", "runAsUser"} {
		if !strings.Contains(out, text) {
			t.Errorf("%q is missing", text)
		}
	}
}

// The registrar and the liveness probe have no tags that Go can name, so the tests build a commit of each.
func TestSidecarsAreTheVersionsThatAreTested(t *testing.T) {
	rendered, tested := render(t, everything), read(t, "../e2e/tools/go.mod")
	for image, module := range map[string]string{
		"csi-provisioner": "external-provisioner", "csi-resizer": "external-resizer",
		"csi-snapshotter": "external-snapshotter", "snapshot-controller": "external-snapshotter",
	} {
		version := regexp.MustCompile(`kubernetes-csi/` + module + `/v\d+ (\S+)`).FindStringSubmatch(tested)
		if version == nil || !strings.Contains(rendered, "/"+image+":"+version[1]+`"`) {
			t.Errorf("the tests run %q, and the chart has another %s", version, image)
		}
	}
}
