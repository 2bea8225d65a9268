//go:build e2e

package e2e

import (
	"fmt"
	"regexp"
	"slices"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/lab"
)

// awaitDiagnosis waits until doctor fails with all of some findings, or with none passes.
func (c client) awaitDiagnosis(patterns ...string) {
	c.Helper()
	var out string
	c.await(func() (err error) {
		if out, err = lab.Command(c.Context(), "", "kubectl", "nilfs", "doctor"); len(patterns) == 0 {
			return err
		}
		for _, pattern := range patterns {
			if err == nil || !regexp.MustCompile(pattern).MatchString(out) {
				return fmt.Errorf("doctor does not fail with %s:\n%s", pattern, out)
			}
		}
		return nil
	})
	c.Log(out)
}

func doctor(t *testing.T) {
	d := driver(t)
	d.removeTenants()
	usePlugin(t)
	d.awaitDiagnosis()
	tag := d.deployedTag()

	d.apply(storageClass("misspelt", "histroy: 1d"))
	d.helm(slices.Concat([]string{
		"upgrade", "--force-conflicts", "--set-string=image.tag=" + tag, "--set=kubeletDir=/var/lib/elsewhere,archives.main.url=s3://bucket/prefix,archives.main.secret=absent",
		"--set=archives.main.endpoint=http://127.0.0.1:1",
	}, chartArgs)...)
	d.kubectl("scale", "deployment/nilfs-csi-snapshot-controller", "--replicas=0")
	d.awaitDiagnosis(`failed +storageclass misspelt: .*histroy`, `failed +archive main: `, `failed +snapshot controller: .*\n.*snapshotController.enabled`,
		`(directory on kernel is not|node kernel: .* has not found it in) /var/lib/elsewhere.*\n.*kubeletDir`)

	d.kubectl("scale", "deployment/nilfs-csi-controller", "--replicas=0")
	d.awaitDiagnosis(`nilfs-csi-controller has no pod`, `failed +plugin API: The API server does not reach the controller`)

	d.remove("storageclass/misspelt")
	d.deploy(tag)
	d.awaitDriver()
	d.awaitDiagnosis()
}
