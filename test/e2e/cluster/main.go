//go:build e2e

// Command cluster runs a Kubernetes cluster for tests: a control plane in a
// network namespace of its own, and two nodes in QEMU.
//
//	cluster run COMMAND...    boots it, runs the command beside it and shuts it down
//	cluster up                boots it and keeps it until interrupted
//	cluster exec COMMAND...   runs the command beside a cluster that is up
//	cluster sh NODE SCRIPT    runs a script on the node "kernel" or "fuse"
//	cluster build PROGRAM...  builds programs of the tools module that the cluster itself does not need
//
// A command finds kubectl and helm in its PATH, and is the administrator.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/lab"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/qemu"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/tools"
)

const (
	seriesEnv = "NILFS_TEST_KERNEL"
	// pidFile names a process in the namespace, once the cluster is ready.
	pidFile = "pid"
)

var errUsage = errors.New("usage: cluster run COMMAND... | up | exec COMMAND... | build PROGRAM... | sh kernel|fuse SCRIPT")

func main() {
	log.SetFlags(log.Ltime)
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	err := errUsage
	if len(os.Args) > 1 {
		err = dispatch(ctx, os.Args[1], os.Args[2:])
	}
	stop()
	if exit, ok := err.(*exec.ExitError); ok { //nolint:errorlint // Only a bare one has had its say already.
		os.Exit(max(exit.ExitCode(), 1))
	} else if err != nil {
		log.Fatal(err)
	}
}

func dispatch(ctx context.Context, verb string, args []string) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	switch {
	case verb == "run" && len(args) > 0, verb == "up" && len(args) == 0:
		return start(ctx, self, args)
	case verb == "exec" && len(args) > 0:
		return join(ctx, args)
	case verb == "sh" && len(args) == 2:
		return join(ctx, append([]string{self, "inside-sh"}, args...))
	case verb == "build" && len(args) > 0:
		_, err := tools.Build(ctx, args...)
		return err
	case verb == "inside" && os.Getenv(lab.DirEnv) != "":
		return serve(ctx, args)
	case verb == "inside-sh" && os.Getenv(lab.DirEnv) != "":
		if i := slices.IndexFunc(lab.Nodes, func(n lab.Node) bool { return n.Backend == args[0] }); i >= 0 {
			out, err := lab.Nodes[i].Run(ctx, args[1])
			if err == nil {
				fmt.Println(out)
			}
			return err
		}
	}
	return errUsage
}

// prepare sets the environment, and takes the cluster's lock unless a running
// cluster has it, in which case lock is nil.
func prepare(ctx context.Context) (dir string, lock *os.File, err error) {
	if os.Geteuid() != 0 {
		return "", nil, errors.New("the cluster needs root, for its network namespace")
	}
	bin, err := tools.Build(ctx)
	if err != nil {
		return "", nil, err
	}
	dir = filepath.Join(filepath.Dir(bin), "cluster")
	for name, value := range map[string]string{
		lab.DirEnv: dir, lab.ToolsEnv: bin, "PATH": bin + ":" + os.Getenv("PATH") + ":/usr/sbin:/sbin",
		"KUBECONFIG": filepath.Join(dir, "admin.kubeconfig"), "KUBECACHEDIR": filepath.Join(dir, "kubectl"),
		"NO_PROXY": "*", "no_proxy": "*",
	} {
		if err := os.Setenv(name, value); err != nil {
			return "", nil, err
		}
	}
	if lock, err = os.Create(dir + ".lock"); err != nil {
		return "", nil, err
	}
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX|unix.LOCK_NB); errors.Is(err, unix.EWOULDBLOCK) {
		return dir, nil, lock.Close()
	} else if err != nil {
		return "", nil, errors.Join(err, lock.Close())
	}
	return dir, lock, nil
}

// start does what needs the machine's network, and then leaves it.
func start(ctx context.Context, self string, args []string) error {
	dir, lock, err := prepare(ctx)
	if err != nil {
		return err
	}
	if lock == nil {
		return errors.New("a cluster is up already: use it with `make e2e-run`, or stop it")
	}
	defer lock.Close()
	if _, err := qemu.FetchKernel(ctx, os.Getenv(seriesEnv)); err != nil {
		return err
	}
	if err := errors.Join(os.RemoveAll(dir), os.Mkdir(dir, 0o700)); err != nil {
		return err
	}
	cmd := foreground(ctx, append([]string{self, "inside"}, args...))
	cmd.SysProcAttr.Cloneflags = syscall.CLONE_NEWNET
	if err := cmd.Run(); !errors.Is(err, context.Canceled) {
		return err
	}
	return nil
}

func join(ctx context.Context, args []string) error {
	dir, lock, err := prepare(ctx)
	if err != nil {
		return err
	}
	if lock != nil {
		return errors.Join(errors.New("no cluster is up: start one with `make e2e-up`"), lock.Close())
	}
	var pid []byte
	if err := lab.Await(ctx, func() (err error) {
		pid, err = os.ReadFile(filepath.Join(dir, pidFile))
		return err
	}); err != nil {
		return fmt.Errorf("the cluster has not finished booting: %w", err)
	}
	return foreground(ctx, append([]string{"nsenter", fmt.Sprintf("--net=/proc/%s/ns/net", pid)}, args...)).Run()
}

func foreground(ctx context.Context, args []string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, args[0], args[1:]...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGTERM}
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	cmd.WaitDelay = time.Minute
	return cmd
}
