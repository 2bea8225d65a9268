package mount

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

const (
	loopControl = "/dev/loop-control"
	loopPrefix  = "/dev/loop"
	loopMajor   = 7
	// With larger sectors the kernel's NILFS2 trims the wrong blocks.
	loopSectorSize = 512
	// attachTries bounds the races lost to programs that take any free device.
	attachTries = 16
)

// loop is an open loop device.
type loop struct {
	*os.File
	number int
}

// attach gives a file to a loop device made for it. A used device would not
// do: its discard limit outlives each attachment, so we would inherit a
// stranger's, and leave ours to the next.
func attach(file *os.File, info unix.LoopInfo64) (l loop, err error) {
	for range attachTries {
		if l.number, err = controlLoops(unix.LOOP_CTL_ADD, -1); err != nil {
			return loop{}, fmt.Errorf("add a loop device: %w", err)
		}
		if l.File, err = configure(l.number, file, info); err == nil {
			return l, nil
		}
		if !errors.Is(err, unix.EBUSY) {
			removeLoop(l.number)
			break
		}
	}
	return loop{}, err
}

func configure(number int, file *os.File, info unix.LoopInfo64) (*os.File, error) {
	f, err := os.OpenFile(loopPath(number), os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	config := unix.LoopConfig{Fd: uint32(file.Fd()), Size: loopSectorSize, Info: info}
	copy(config.Info.File_name[:unix.LO_NAME_SIZE-1], file.Name())
	if err := unix.IoctlLoopConfigure(int(f.Fd()), &config); err != nil {
		return nil, errors.Join(fmt.Errorf("attach %s: %w", f.Name(), err), f.Close())
	}
	return f, nil
}

// loopNumbers lists the loop devices.
func loopNumbers() (numbers []int, _ error) {
	devices, err := os.ReadDir("/sys/block")
	for _, device := range devices {
		if number, err := strconv.Atoi(strings.TrimPrefix(device.Name(), "loop")); err == nil {
			numbers = append(numbers, number)
		}
	}
	return numbers, err
}

// mountedLoop opens the loop device through which the kernel has an image mounted, or gives nil.
func mountedLoop(image string) (*loop, error) {
	numbers, err := loopNumbers()
	// Only the end of the path holds in every mount namespace.
	tail := filepath.Join(filepath.Base(filepath.Dir(image)), filepath.Base(image))
	for _, number := range numbers {
		if backing, _ := readLine(sysPath(number, "loop/backing_file")); !strings.HasSuffix(backing, tail) {
			continue
		}
		f, err := os.Open(loopPath(number))
		if err != nil {
			continue // it is being detached
		}
		if info, err := unix.IoctlLoopGetStatus64(int(f.Fd())); err == nil {
			_, mounted := os.Stat(fmt.Sprintf("/sys/fs/%s/loop%d", FSType, number))
			if same, _, _ := backs(image, info); same && mounted == nil {
				return &loop{f, number}, nil
			}
		}
		_ = f.Close() // nothing was written
	}
	return nil, err
}

// forbidDiscard keeps fstrim from punching holes in the image.
func (l loop) forbidDiscard() error {
	if err := os.WriteFile(discardLimitPath(l.number), []byte("0"), 0); err != nil {
		return fmt.Errorf("turn off discard for a thick volume: %w", err)
	}
	return nil
}

func loopPath(number int) string { return loopPrefix + strconv.Itoa(number) }

func sysPath(number int, name string) string {
	return fmt.Sprintf("/sys/block/loop%d/%s", number, name)
}

func discardLimitPath(number int) string { return sysPath(number, "queue/discard_max_bytes") }

// removeLoop deletes a device that we made, unless it has an image. It waits
// out udev, which opens a device after each change; if the device stays all the
// same, it holds nothing.
func removeLoop(number int) {
	_ = Retry(context.Background(), Grace, unix.EBUSY, func() error {
		if _, err := os.Stat(sysPath(number, "loop")); err == nil {
			return nil
		}
		_, err := controlLoops(unix.LOOP_CTL_REMOVE, number)
		return err
	})
}

func controlLoops(request uintptr, number int) (int, error) {
	f, err := os.OpenFile(loopControl, os.O_RDWR, 0)
	if err != nil {
		return 0, err
	}
	defer f.Close()
	result, _, errno := unix.Syscall(unix.SYS_IOCTL, f.Fd(), request, uintptr(number))
	if errno != 0 {
		return 0, errno
	}
	return int(result), nil
}

func loopNumber(device uint64, source string) (int, bool) {
	number, err := strconv.Atoi(strings.TrimPrefix(source, loopPrefix))
	return number, err == nil && unix.Major(device) == loopMajor
}
