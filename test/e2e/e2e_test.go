//go:build e2e

// Package e2e tests the chart and the driver as a user meets them, with helm
// and kubectl, on the cluster that ./cluster boots. Run it with `make e2e`.
package e2e

import (
	"os"
	"sync"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/lab"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/tools"
)

// fromRelease names the scenario that installs the driver itself. It comes first,
// where a new cluster has no driver to remove.
const fromRelease = "upgrade_from_release"

// scenarios run in this order. Each ends with the checkout's driver healthy on
// both nodes, and needs nothing that another has made.
var scenarios = []struct {
	name string
	run  func(*testing.T)
}{
	{fromRelease, upgradeFromRelease},
	{"examples", onEachNode(examples)},
	{"block_volume", onEachNode(blockVolume)},
	{"group_snapshot", onEachNode(groupSnapshot)},
	{"modify_volume", onEachNode(modifyVolume)},
	{"inline_volume", onEachNode(inlineVolume)},
	{"time_travel", timeTravel},
	{"guides", guides},
	{"dropped_table", droppedTable},
	{"doctor", doctor},
	{"large_accident", largeAccident},
	{"mistakes", onEachNode(mistakes)},
	{"velero", onEachNode(velero)},
	{"placement", placement},
	{"restore_elsewhere", restoreElsewhere},
	{"backup_and_import", backUpAndImport},
	{"node_API_needs_keys", onEachNode(nodeAPINeedsKeys)},
	{"node_identity", onEachNode(nodeIdentity)},
	{"FUSE_servers_end", fuseServersEnd},
	{"restarts_and_upgrade", restartsAndUpgrade},
	{"disk_pressure", onEachNode(diskPressure)},
	{"power_cut", powerCut},
	{"node_gone", nodeGone},
	{"drain", drainThereAndBack},
	{"failover", failOver},
	{"pools", severalPools},
	{"archive", archiveOutlivesThePools},
	{"uninstall", uninstall},
	{"nothing_left", nothingLeft},
}

func TestCluster(t *testing.T) {
	if os.Getenv(lab.DirEnv) == "" {
		t.Fatal("there is no cluster: run `make e2e`")
	}
	t.Chdir(driver(t).must(tools.Checkout(t.Context())))
	defer keepEvidence(t)
	prepare(t)
	installed := false
	for _, s := range scenarios {
		passed := t.Run(s.name, func(t *testing.T) {
			if !installed && s.name != fromRelease {
				install(t)
			}
			installed = true
			s.run(t)
		})
		// A failure may leave the cluster in any state, and every later wait would run out.
		if !passed {
			return
		}
	}
}

// onEachNode runs a scenario on both nodes at once, as a tenant confined to each.
func onEachNode(scenario func(tenant)) func(*testing.T) {
	return func(t *testing.T) {
		// Unlike t.Parallel, this does not depend on the number of processors.
		var running sync.WaitGroup
		for _, n := range lab.Nodes {
			running.Go(func() { t.Run(n.Backend, func(t *testing.T) { scenario(newTenant(t, n)) }) })
		}
		running.Wait()
	}
}
