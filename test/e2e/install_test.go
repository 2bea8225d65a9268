//go:build e2e

package e2e

import (
	"cmp"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/lab"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/qemu"
)

const (
	// sourceEnv names another checkout to build the image from.
	sourceEnv  = "E2E_SOURCE"
	repository = "localhost/nilfs-csi"
	// checkoutID is the file in the cluster's directory with the ID of the checkout's image.
	checkoutID = "image-id"
)

var chartArgs = chartArgsOf(".")

// chartArgsOf names the chart in a source tree, and its values for this cluster.
func chartArgsOf(source string) []string {
	return []string{"nilfs-csi", filepath.Join(source, "deploy/helm"), "--values=" + filepath.Join(source, "test/e2e/values.yaml")}
}

func inClusterDir(name string) string { return filepath.Join(os.Getenv(lab.DirEnv), name) }

func (c client) helm(args ...string) string {
	c.Helper()
	return c.must(lab.Command(c.Context(), "", "helm", append(args, "--namespace", c.namespace)...))
}

// prepare puts the checkout's images on the nodes.
func prepare(t *testing.T) {
	c, start := driver(t), time.Now()
	// Tenants that a failure has left could hold mounts of the old FUSE servers.
	c.remove("namespaces", "--selector=e2e=tenant", "--wait=false")
	var sidecars errgroup.Group
	rendered := c.helm(append([]string{"template"}, chartArgs...)...)
	sidecars.Go(func() error { return importSidecars(t, rendered) })
	defer func() { _ = sidecars.Wait() }()
	tag := buildImage(c, cmp.Or(os.Getenv(sourceEnv), "."), checkoutID)
	c.must("", sidecars.Wait())
	c.must("", importImage(t, repository+":"+tag, func(archive string) error { return exportImage(t, tag, tag, archive) }))
	t.Logf("The images are on the nodes after %.0f s.", time.Since(start).Seconds())
}

// install brings a new cluster, or one that was kept, to the checkout's state.
func install(t *testing.T) {
	c, start := driver(t), time.Now()
	tag := c.imageID(checkoutID)
	// restartsAndUpgrade adds to the tag, and going back would be a needless rollout.
	if running, _ := c.try("get", "daemonset/nilfs-csi-node", "--output=jsonpath={..containers[0].image}"); strings.Contains(running, tag) {
		tag = strings.TrimPrefix(running, repository+":")
	}
	c.deploy(tag)
	c.awaitDriver()
	t.Logf("The driver is ready after %.0f s.", time.Since(start).Seconds())
}

// deploy installs the checkout's chart, or upgrades to it.
func (c client) deploy(tag string, more ...string) {
	c.Helper()
	c.deployChart(slices.Concat(chartArgs, more), tag)
}

// deployChart takes back the fields that `kubectl set image` has set.
func (c client) deployChart(chart []string, tag string) {
	c.Helper()
	c.helm(append([]string{
		"upgrade", "--install", "--create-namespace", "--force-conflicts", "--set-string=image.tag=" + tag, "--wait", timeoutFlag,
	}, chart...)...)
}

func (c client) deployedTag() string {
	c.Helper()
	return strings.TrimPrefix(c.get("daemonset/nilfs-csi-node", "..containers[0].image"), repository+":")
}

// awaitDriver waits until all its pods run, and the scheduler knows of room on both nodes.
func (c client) awaitDriver() {
	c.Helper()
	const others = 2 + 1 // controllers and the snapshot controller
	pods := others + len(lab.Nodes)*len(strings.Fields(c.get("daemonsets", ".items[*].metadata.name")))
	c.await(func() error {
		ready := c.get("pods", `.items[*].status.conditions[?(@.type=="Ready")].status`)
		if !slices.Equal(strings.Fields(ready), slices.Repeat([]string{"True"}, pods)) {
			return fmt.Errorf("the driver's pods are not all ready:\n%s", c.kubectl("get", "pods", "--output=wide"))
		}
		if registered := c.get("csinodes", ".items[*].spec.drivers[*].name"); len(strings.Fields(registered)) != len(lab.Nodes) {
			return fmt.Errorf("the nodes have registered only %q", registered)
		}
		room := strings.Fields(c.get("csistoragecapacities", `.items[?(@.storageClassName=="nilfs")].capacity`))
		if len(room) != len(lab.Nodes) || slices.Contains(room, "0") {
			return fmt.Errorf("the nodes' capacities are %q", room)
		}
		return nil
	})
}

// importSidecars makes each stock image that the chart names from the program of that name.
func importSidecars(t *testing.T, rendered string) error {
	for _, match := range regexp.MustCompile(`image: "(.*/sig-storage/(.*):.*)"`).FindAllStringSubmatch(rendered, -1) {
		name, program := match[1], match[2]
		image := lab.Image{
			Name: name, Program: filepath.Join(os.Getenv(lab.ToolsEnv), program), Entrypoint: []string{"/bin/" + program},
			Env: []string{"GOGC=400"}, // the nodes have more memory than time
		}
		if err := importImage(t, name, image.Save); err != nil {
			return err
		}
	}
	return nil
}

// importImage gives an image to the nodes that lack it.
func importImage(t *testing.T, name string, save func(archive string) error) error {
	file := strings.ReplaceAll(path.Base(name), ":", "-") + ".tar"
	archive := inClusterDir(file)
	if _, err := os.Stat(archive); err != nil {
		if err := save(archive); err != nil {
			_ = os.Remove(archive)
			return err
		}
	}
	var imports errgroup.Group
	for _, n := range lab.Nodes {
		shared := filepath.Join(n.Dir(), file)
		if _, err := os.Stat(shared); err == nil {
			continue
		}
		imports.Go(func() error {
			if err := os.Link(archive, shared); err != nil {
				return err
			}
			err := n.Import(t.Context(), path.Join(qemu.SharedDir, file))
			if err != nil {
				_ = os.Remove(shared)
			}
			return err
		})
	}
	return imports.Wait()
}

func buildah(t *testing.T, args ...string) (string, error) {
	storage := []string{"--storage-driver=vfs", "--root", inClusterDir("buildah/root"), "--runroot", inClusterDir("buildah/run")}
	return lab.Command(t.Context(), "", "buildah", append(storage, args...)...)
}

// exportImage writes a built image to an archive, under a tag.
func exportImage(t *testing.T, id, tag, archive string) error {
	_, err := buildah(t, "push", id, "docker-archive:"+archive+":"+repository+":"+tag)
	return err
}

// buildImage builds the Dockerfile of a source tree, and gives imageID(idFile).
// The cluster reaches no registry, so the build image is a shell with this
// machine's Go and its caches mounted in.
func buildImage(c client, source, idFile string) string {
	c.Helper()
	const builder = "localhost/go:host"
	image, err := lab.BusyboxImage(c.Context(), builder)
	c.must("", err)
	image.Env = []string{"PATH=/goroot/bin:/bin", "GOMODCACHE=/modules", "GOCACHE=/cache", "GOPROXY=off", "HOME=/tmp"}
	c.must("", image.Save(inClusterDir("builder.tar")))
	c.must(buildah(c.T, "pull", "docker-archive:"+inClusterDir("builder.tar")))
	dirs := strings.Split(c.must(lab.Command(c.Context(), "", "go", "env", "GOROOT", "GOMODCACHE", "GOCACHE")), "\n")
	c.must(buildah(c.T, "build", "--isolation=chroot", "--pull-never", "--timestamp=0", "--iidfile", inClusterDir(idFile),
		"--build-arg=BUILD_IMAGE="+builder, "--build-arg=VERSION=e2e",
		"--volume", dirs[0]+":/goroot:ro", "--volume", dirs[1]+":/modules", "--volume", dirs[2]+":/cache",
		source))
	return c.imageID(idFile)
}

// imageID gives the start of the ID of an image that has been built.
func (c client) imageID(idFile string) string {
	c.Helper()
	id, err := os.ReadFile(inClusterDir(idFile))
	return strings.TrimPrefix(c.must(string(id), err), "sha256:")[:12]
}

func (c client) removeChart() {
	c.Helper()
	c.helm("uninstall", "nilfs-csi", "--wait", timeoutFlag)
	c.awaitGone("pods", "--all")
}

// uninstall shows that the volumes and snapshots outlive the chart.
func uninstall(t *testing.T) {
	c, users, digests := driver(t), tenants(t), map[string]string{}
	for _, u := range users {
		u.apply(claim("data", "nilfs", "64Mi"), pod("app", "data", idle))
	}
	for _, u := range users {
		u.awaitReady("app")
		digests[u.namespace] = u.sh("app", writeUnsynced)
		u.snapshot("kept", "data")
		u.remove("pod/app")
	}
	for _, u := range users {
		u.awaitUnstaged(u.volume("data"))
	}
	tag := c.deployedTag()
	c.removeChart()
	// This is the manual's command, which waits in helm's default way.
	c.helm(append([]string{"install", "--wait", "--set-string=image.tag=" + tag, timeoutFlag}, chartArgs...)...)
	c.awaitDriver()
	for _, u := range users {
		u.apply(pod("app", "data", idle), claim("restored", "nilfs", "64Mi", fromSnapshot("kept")), pod("restored", "restored", idle))
	}
	for _, u := range users {
		u.awaitReady("app", "restored")
		u.equal("the volume", u.sh("app", digest), digests[u.namespace])
		u.equal("its snapshot", u.sh("restored", digest), digests[u.namespace])
	}
}

func (u tenant) awaitUnstaged(v volume) {
	u.Helper()
	u.await(func() error {
		_, err := v.node.Run(u.Context(), "test ! -e "+v.dir()+"/stage.json")
		return err
	})
}

// leftovers prints what a node with no volumes must not have.
const leftovers = `find ` + poolDir + `/volumes ` + poolDir + `/unfinished -mindepth 1
losetup --all
grep -hsE ' (nilfs2|fuse\.[^ ]*) |kubernetes.io~csi|globalmount' /proc/[0-9]*/mounts | sort -u
grep -las 'serve-fus[e]' /proc/[0-9]*/cmdline || true`

// removeTenants waits until their volumes and snapshots are gone too.
func (c client) removeTenants() {
	c.Helper()
	c.remove("namespaces", "--selector=e2e=tenant")
	c.await(func() error {
		if left := c.kubectl("get", "pv,volumesnapshotcontents", "--output=name"); left != "" {
			return fmt.Errorf("still there:\n%s", left)
		}
		return nil
	})
}

func nothingLeft(t *testing.T) {
	c := driver(t)
	c.removeTenants()
	for _, n := range lab.Nodes {
		c.equal("left on node "+n.Backend, c.onNode(n, leftovers), "")
	}
}
