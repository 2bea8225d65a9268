// Package tools builds the programs of the module in test/e2e/tools, and keeps
// them in the user's cache.
package tools

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/qemu"
)

var packages = map[string]string{
	"containerd":                "github.com/containerd/containerd/v2/cmd/containerd",
	"containerd-shim-runc-v2":   "github.com/containerd/containerd/v2/cmd/containerd-shim-runc-v2",
	"csi-node-driver-registrar": "github.com/kubernetes-csi/node-driver-registrar/cmd/csi-node-driver-registrar",
	"csi-provisioner":           "github.com/kubernetes-csi/external-provisioner/v6/cmd/csi-provisioner",
	"csi-resizer":               "github.com/kubernetes-csi/external-resizer/v2/cmd/csi-resizer",
	"csi-snapshotter":           "github.com/kubernetes-csi/external-snapshotter/v8/cmd/csi-snapshotter",
	"ctr":                       "github.com/containerd/containerd/v2/cmd/ctr",
	"etcd":                      "go.etcd.io/etcd/server/v3",
	"helm":                      "helm.sh/helm/v4/cmd/helm",
	"kube-apiserver":            "k8s.io/kubernetes/cmd/kube-apiserver",
	"kube-controller-manager":   "k8s.io/kubernetes/cmd/kube-controller-manager",
	"kube-scheduler":            "k8s.io/kubernetes/cmd/kube-scheduler",
	"kubectl":                   "k8s.io/kubernetes/cmd/kubectl",
	"kubelet":                   "k8s.io/kubernetes/cmd/kubelet",
	"livenessprobe":             "github.com/kubernetes-csi/livenessprobe/cmd/livenessprobe",
	"snapshot-controller":       "github.com/kubernetes-csi/external-snapshotter/v8/cmd/snapshot-controller",
}

// onRequest are built only when they are named. A name that ends in .test is that of a package's tests.
var onRequest = map[string]string{
	"agnhost":          "k8s.io/kubernetes/test/images/agnhost",
	"conformance.test": "./conformance",
	"ginkgo":           "github.com/onsi/ginkgo/v2/ginkgo",
}

var buildFlags = []string{
	"-tags", "no_btrfs,no_devmapper,no_zfs",
	"-ldflags", "-s -w -X k8s.io/component-base/version.gitVersion=v1.37.2",
}

// Checkout gives the root of the module that holds the working directory.
func Checkout(ctx context.Context) (string, error) {
	out, err := exec.CommandContext(ctx, "go", "env", "GOMOD").Output()
	if err != nil {
		return "", fmt.Errorf("go env GOMOD: %w", err)
	}
	return filepath.Dir(strings.TrimSpace(string(out))), nil
}

// Build gives a directory that holds the named programs, or the cluster's own if none is named.
func Build(ctx context.Context, names ...string) (string, error) {
	root, err := Checkout(ctx)
	if err != nil {
		return "", err
	}
	module := filepath.Join(root, "test", "e2e", "tools")
	requirements, err := os.ReadFile(filepath.Join(module, "go.mod"))
	if err != nil {
		return "", err
	}
	key := sha256.Sum256(fmt.Append(requirements, buildFlags))
	dir, unlock, err := qemu.LockCache(fmt.Sprintf("tools-%x", key[:6]))
	if err != nil {
		return "", err
	}
	defer unlock()
	if len(names) == 0 {
		for name := range packages {
			names = append(names, name)
		}
	}
	for _, name := range names {
		if err := build(ctx, module, name, filepath.Join(dir, name)); err != nil {
			return "", fmt.Errorf("building %s: %w", name, err)
		}
	}
	return dir, nil
}

func build(ctx context.Context, module, name, path string) error {
	if _, err := os.Stat(path); err == nil {
		return nil
	}
	fmt.Fprintf(os.Stderr, "Building %s, once.\n", name)
	verb := []string{"build"}
	if strings.HasSuffix(name, ".test") {
		verb = []string{"test", "-c", "-vet=off"}
	}
	cmd := exec.CommandContext(ctx, "go", slices.Concat(verb, []string{"-buildvcs=false", "-o", path + ".partial"}, buildFlags)...)
	cmd.Args = append(cmd.Args, cmp.Or(packages[name], onRequest[name]))
	cmd.Dir, cmd.Env = module, append(os.Environ(), "CGO_ENABLED=0")
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%w\n%s", err, out)
	}
	return os.Rename(path+".partial", path)
}
