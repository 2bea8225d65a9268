// Package lab describes the test cluster to the command that boots it and to
// the scenarios that use it. Its addresses exist only in the cluster's own
// network namespace.
package lab

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"time"
)

// The variables that a command inside the cluster's namespace is given.
const (
	// DirEnv names the directory of the cluster's files and logs.
	DirEnv = "E2E_DIR"
	// ToolsEnv names the directory of the cluster's programs.
	ToolsEnv = "E2E_TOOLS"
)

const (
	// KubeletDir is not the default, as on k0s.
	KubeletDir = "/var/lib/k0s/kubelet"
	// Gateway is where the nodes reach the tests' network namespace.
	Gateway = "10.77.0.1"
	// ShellPort is where a node runs the scripts that it is sent.
	ShellPort = "2222"
	// Busybox is the image of the workloads, and of every pod's sandbox.
	Busybox = "docker.io/library/busybox:1.37"
)

// Node is one virtual machine.
type Node struct {
	// Backend is what the driver should choose there. It is also the node's
	// host name and its kubernetes.io/hostname label.
	Backend string
	// Name is the name of the Node object.
	Name string
	// Number tells apart the nodes' addresses.
	Number int
}

// The nodes. The second has no nilfs2 module, and a name too long for a label.
var (
	Kernel = Node{"kernel", "kernel", 1}
	FUSE   = Node{"fuse", "fuse.a-node-whose-name-is-longer-than-any-label-value-may-be.nodes.example.test", 2}
	Nodes  = []Node{Kernel, FUSE}
)

// Address is the node's IP address.
func (n Node) Address() string { return fmt.Sprint("10.77.0.1", n.Number) }

// PodRange holds the addresses of the node's pods.
func (n Node) PodRange() string { return fmt.Sprintf("10.77.%d.0/24", n.Number) }

// Monitor is the address of QEMU's monitor.
func (n Node) Monitor() string { return fmt.Sprint("127.0.0.1:444", n.Number) }

// Dir is the directory that the node sees as qemu.SharedDir.
func (n Node) Dir() string { return filepath.Join(os.Getenv(DirEnv), n.Backend) }

// Run runs a script as root on the node, stops at its first error, and gives
// all that it printed.
func (n Node) Run(ctx context.Context, script string) (string, error) {
	const mark = "\nexit status "
	quoted := "'" + strings.ReplaceAll(script, "'", `'\''`) + "'"
	answer, err := exchange(ctx, net.JoinHostPort(n.Address(), ShellPort),
		fmt.Sprintf("sh -ec %s </dev/null 2>&1; printf '%s%%d' $?; exit\n", quoted, mark))
	end := strings.LastIndex(answer, mark)
	if err != nil || end < 0 {
		return "", errors.Join(fmt.Errorf("node %s did not finish %q", n.Backend, script), err)
	}
	out, status := strings.TrimSpace(answer[:end]), answer[end+len(mark):]
	if status != "0" {
		return out, fmt.Errorf("on node %s, %q ended with status %s: %s", n.Backend, script, status, out)
	}
	return out, nil
}

// Import loads an image archive from the node's point of view. The image is
// pinned, since a kubelet that is short of space could not pull it again.
func (n Node) Import(ctx context.Context, archive string) error {
	_, err := n.Run(ctx, "ctr -n k8s.io images import --local --label io.cri-containerd.pinned=pinned "+archive)
	return err
}

// Reset cuts the node's power, and so loses whatever it has not written to its
// disk. The node then boots again.
func (n Node) Reset(ctx context.Context) error {
	_, err := exchange(ctx, n.Monitor(), "quit\n")
	return err
}

// Halt stops the node dead until it is Reset. Packets sent to it get no answer.
func (n Node) Halt(ctx context.Context) error {
	conn, err := dial(ctx, n.Monitor(), "stop\ninfo status\n")
	if err != nil {
		return err
	}
	defer conn.Close()
	var said []byte
	for buffer := make([]byte, 4096); !strings.Contains(string(said), "paused"); {
		count, err := conn.Read(buffer)
		if err != nil {
			return fmt.Errorf("halting node %s: %w", n.Backend, err)
		}
		said = append(said, buffer[:count]...)
	}
	return nil
}

func dial(ctx context.Context, address, request string) (net.Conn, error) {
	conn, err := (&net.Dialer{Timeout: 20 * time.Second}).DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, err
	}
	deadline := time.Now().Add(Patience)
	if _, err := io.WriteString(conn, request); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return conn, conn.SetDeadline(deadline)
}

func exchange(ctx context.Context, address, request string) (string, error) {
	conn, err := dial(ctx, address, request)
	if err != nil {
		return "", err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	answer, err := io.ReadAll(conn)
	return string(answer), err
}
