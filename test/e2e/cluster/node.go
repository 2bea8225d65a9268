//go:build e2e

package main

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"text/template"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/lab"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/qemu"
)

//go:embed node.sh.tmpl
var nodeScript string

func (c *cluster) startNode(ctx context.Context, n lab.Node) error {
	kernel, err := qemu.FetchKernel(ctx, os.Getenv(seriesEnv))
	if err != nil {
		return err
	}
	var script strings.Builder
	if err := template.Must(template.New("node").Parse(nodeScript)).Execute(&script, struct {
		lab.Node
		Nodes                                                           []lab.Node
		Gateway, Tools, Shared, Scratch, KubeletDir, ShellPort, Sandbox string
	}{n, lab.Nodes, gateway, os.Getenv(lab.ToolsEnv), qemu.SharedDir, qemu.ScratchDir, lab.KubeletDir, lab.ShellPort, lab.Busybox}); err != nil {
		return err
	}
	machine := qemu.Machine{
		Kernel: kernel, MemoryMiB: 3072, Dir: n.Dir(), Script: script.String(), KeepScratch: true,
		Modules: []string{"virtio_net", "veth", "overlay", "loop", "fuse", "dm_crypt", "xts", "ecb"},
		// Go programs take tiny naps all the time, and each switch of process is
		// dear under emulation. Coarse timers make them fewer.
		KernelArgs: "highres=off preempt=none audit=0",
		Args: []string{
			"-netdev", "tap,id=lan,script=no,downscript=no,ifname=" + n.Backend,
			"-device", fmt.Sprint("virtio-net-pci,netdev=lan,romfile=,mac=52:54:00:77:00:1", n.Number),
			"-monitor", "tcp:" + n.Monitor() + ",server=on,wait=off",
		},
	}
	if n == lab.Kernel {
		machine.Modules = append(machine.Modules, "nilfs2")
	}
	c.running.Go(func() { c.fail(keepBooting(ctx, machine)) })
	return nil
}

// keepBooting starts the machine again after each reset, but not after a crash.
func keepBooting(ctx context.Context, machine qemu.Machine) error {
	for boot := 1; ; boot++ {
		console, err := machine.Run(ctx)
		if err != nil || strings.Contains(console, "Kernel panic") || strings.Contains(console, "reboot: Power down") {
			return errors.Join(fmt.Errorf("the node in %s has stopped; its console:\n%s", machine.Dir, console), err)
		}
		if err := os.Rename(filepath.Join(machine.Dir, "console"), filepath.Join(machine.Dir, fmt.Sprint("console.", boot))); err != nil {
			return err
		}
	}
}

func awaitNode(ctx context.Context, n lab.Node) error {
	image, err := lab.BusyboxImage(ctx, lab.Busybox)
	if err != nil {
		return err
	}
	image.Entrypoint = []string{"sleep", "2147483647"}
	if err := image.Save(filepath.Join(n.Dir(), "busybox.tar")); err != nil {
		return err
	}
	if err := lab.Await(ctx, func() error { return n.Import(ctx, qemu.SharedDir+"/busybox.tar") }); err != nil {
		return err
	}
	return awaitKubectl(ctx, "wait", "--for=condition=Ready", "node/"+n.Name)
}
