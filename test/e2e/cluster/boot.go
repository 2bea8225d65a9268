//go:build e2e

package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"

	"golang.org/x/sync/errgroup"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/lab"
)

// The API server listens on the address of its own Service, so pods reach it
// with no kube-proxy. No other Service's address works: the API server goes
// straight to the pods of an aggregated API.
const (
	gateway      = lab.Gateway
	serviceRange = "10.78.0.0/24"
	apiAddress   = "10.78.0.1"
)

// cluster owns the processes. The end of any one of them ends all.
type cluster struct {
	dir     string
	fail    context.CancelCauseFunc
	running sync.WaitGroup
}

func serve(outer context.Context, args []string) error {
	ctx, cancel := context.WithCancelCause(outer)
	c := &cluster{dir: os.Getenv(lab.DirEnv), fail: cancel}
	defer c.removeBulk()
	defer c.running.Wait()
	defer cancel(nil)
	log.Printf("Booting the cluster. Its logs are in %s.", c.dir)
	if err := c.boot(ctx); err != nil {
		return errors.Join(err, context.Cause(ctx))
	}
	if err := os.WriteFile(c.path(pidFile), fmt.Append(nil, os.Getpid()), 0o644); err != nil {
		return err
	}
	log.Print("The cluster is up.")
	var err error
	if len(args) > 0 {
		err = foreground(ctx, args).Run()
	} else {
		<-ctx.Done()
	}
	if ctx.Err() != nil && outer.Err() == nil {
		return context.Cause(ctx)
	}
	return err
}

func (c *cluster) path(name string) string { return filepath.Join(c.dir, name) }

// removeBulk leaves the logs.
func (c *cluster) removeBulk() {
	for _, pattern := range []string{pidFile, "etcd", "buildah", "*.tar", "*/*.tar", "*/scratch", "*/initrd"} {
		paths, _ := filepath.Glob(c.path(pattern))
		for _, path := range paths {
			if err := os.RemoveAll(path); err != nil {
				log.Print(err)
			}
		}
	}
}

func (c *cluster) boot(ctx context.Context) error {
	if err := makeNetwork(ctx); err != nil {
		return err
	}
	if err := c.writeCredentials(); err != nil {
		return err
	}
	group, booting := errgroup.WithContext(ctx)
	for _, n := range lab.Nodes {
		if err := c.startNode(ctx, n); err != nil {
			return err
		}
		group.Go(func() error { return awaitNode(booting, n) })
	}
	group.Go(func() error { return c.startControlPlane(ctx) })
	return group.Wait()
}

func makeNetwork(ctx context.Context) error {
	interfaces, err := net.Interfaces()
	if err != nil {
		return err
	}
	for _, i := range interfaces {
		if i.Flags&net.FlagUp != 0 {
			return fmt.Errorf("this is not a new network namespace: %s is up", i.Name)
		}
	}
	lines := []string{
		"link set lo up",
		"link add lan address 52:54:00:77:00:01 type bridge",
		"address add " + gateway + "/24 dev lan",
		"address add " + apiAddress + "/32 dev lan",
		"link set lan up",
	}
	for _, n := range lab.Nodes {
		lines = append(lines,
			"tuntap add "+n.Backend+" mode tap",
			"link set "+n.Backend+" master lan up",
			"route add "+n.PodRange()+" via "+n.Address())
	}
	_, err = lab.Command(ctx, strings.Join(lines, "\n")+"\n", "ip", "-batch", "-")
	return err
}

func (c *cluster) startControlPlane(ctx context.Context) error {
	c.daemon(ctx, "etcd", "--data-dir=etcd", "--unsafe-no-fsync", "--log-level=error")
	c.daemon(ctx, "kube-apiserver",
		"--etcd-servers=http://127.0.0.1:2379", "--secure-port=443", "--advertise-address="+gateway,
		"--service-cluster-ip-range="+serviceRange, "--allow-privileged",
		"--authorization-mode=Node,RBAC", "--enable-admission-plugins=NodeRestriction,PodNodeSelector",
		"--client-ca-file=ca.crt", "--tls-cert-file=apiserver.crt", "--tls-private-key-file=apiserver.key",
		"--kubelet-certificate-authority=ca.crt", "--kubelet-preferred-address-types=InternalIP",
		"--kubelet-client-certificate=admin.crt", "--kubelet-client-key=admin.key",
		"--service-account-issuer=https://kubernetes.default.svc",
		"--service-account-key-file=tokens.key", "--service-account-signing-key-file=tokens.key",
		"--enable-aggregator-routing", "--requestheader-client-ca-file=front-proxy-ca.crt",
		"--requestheader-allowed-names=front-proxy-client", "--requestheader-username-headers=X-Remote-User",
		"--requestheader-group-headers=X-Remote-Group", "--requestheader-extra-headers-prefix=X-Remote-Extra-",
		"--proxy-client-cert-file=front-proxy.crt", "--proxy-client-key-file=front-proxy.key")
	if err := awaitKubectl(ctx, "get", "--raw=/readyz"); err != nil {
		return err
	}
	c.daemon(ctx, "kube-controller-manager",
		"--kubeconfig=controller-manager.kubeconfig", "--leader-elect=false", "--secure-port=0",
		"--use-service-account-credentials", "--service-account-private-key-file=tokens.key", "--root-ca-file=ca.crt",
		"--flex-volume-plugin-dir="+c.path("flex"), "--kube-api-qps=200", "--kube-api-burst=400",
		// A starved node must not pass for a dead one.
		"--node-monitor-grace-period=3m")
	if err := os.WriteFile(c.path("scheduler.yaml"), []byte(schedulerConfig), 0o600); err != nil {
		return err
	}
	c.daemon(ctx, "kube-scheduler", "--config=scheduler.yaml", "--secure-port=0")
	return awaitKubectl(ctx, "get", "serviceaccount", "default")
}

// schedulerConfig leaves storage out of the scores, so that pods spread by load: each node has one slow core.
const schedulerConfig = `apiVersion: kubescheduler.config.k8s.io/v1
kind: KubeSchedulerConfiguration
clientConnection: {kubeconfig: scheduler.kubeconfig}
leaderElection: {leaderElect: false}
profiles:
  - plugins:
      preScore: {disabled: [{name: VolumeBinding}]}
      score: {disabled: [{name: VolumeBinding}]}
`

func awaitKubectl(ctx context.Context, args ...string) error {
	return lab.Await(ctx, func() error {
		_, err := lab.Command(ctx, "", "kubectl", args...)
		return err
	})
}

func (c *cluster) daemon(ctx context.Context, program string, args ...string) {
	output, err := os.Create(c.path(program + ".log"))
	if err != nil {
		c.fail(err)
		return
	}
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = c.dir, output, output
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL, Setpgid: true}
	c.running.Go(func() {
		defer output.Close()
		c.fail(errors.Join(fmt.Errorf("%s has ended; see %s", program, output.Name()), cmd.Run()))
	})
}
