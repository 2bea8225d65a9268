package main

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"
	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/fuse"
)

func TestCommandsOnImages(t *testing.T) { runScripts(t, "testdata/image") }

func TestCommandsOnMounts(t *testing.T) {
	testenv.Need(t, testenv.FUSE, testenv.Program("tar"))
	runScripts(t, "testdata/mount")
}

func runScripts(t *testing.T, dir string) {
	bin := filepath.Dir(testenv.Binary(t))
	testscript.Run(t, testscript.Params{
		Dir: dir,
		Setup: func(env *testscript.Env) error {
			env.Setenv("PATH", bin+":"+env.Getenv("PATH"))
			env.Setenv("TZ", "UTC")
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){"exits": exits, "mounted": mounted, "unmount": unmount},
	})
}

// exits CODE PROGRAM ARG... runs a program that must fail with the given code.
func exits(ts *testscript.TestScript, _ bool, args []string) {
	err := ts.Exec(args[1], args[2:]...)
	if exit, ok := errors.AsType[*exec.ExitError](err); !ok || strconv.Itoa(exit.ExitCode()) != args[0] {
		ts.Fatalf("got %v, want exit status %s", err, args[0])
	}
}

// mounted DIR waits for a mount, and removes it if the script does not.
func mounted(ts *testscript.TestScript, _ bool, args []string) {
	dir := ts.MkAbs(args[0])
	ts.Defer(func() { _ = unix.Unmount(dir, unix.MNT_DETACH) })
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(10 * time.Millisecond) {
		if _, err := fuse.Identify(dir); err == nil {
			return
		} else if time.Now().After(deadline) {
			ts.Fatalf("%v", err)
		}
	}
}

// unmount DIR is lazy, since a parallel script's child may briefly share a descriptor.
func unmount(ts *testscript.TestScript, _ bool, args []string) {
	ts.Check(os.NewSyscallError("umount", unix.Unmount(ts.MkAbs(args[0]), unix.MNT_DETACH)))
}
