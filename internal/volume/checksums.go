package volume

import (
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// OpenChecksums gives a file for nilfs.Options.Checksums. A lasting one lies beside the image, and spares
// the next mount the reading of whole logs. Any other, or one that finds no place there, goes when it is closed.
func (i Image) OpenChecksums(lasting bool) (*os.File, error) {
	f, err := i.checksumsOnDisk(lasting)
	if err == nil {
		// Reading ahead would cache it in large pieces, of which a small write dirties a whole one.
		_ = unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_RANDOM)
		return f, nil
	}
	fd, err := unix.MemfdCreate("nilfs2-checksums", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("memfd_create", err)
	}
	return os.NewFile(uintptr(fd), "checksums"), nil
}

func (i Image) checksumsOnDisk(lasting bool) (*os.File, error) {
	if lasting {
		return os.OpenFile(string(i)+".sums", os.O_RDWR|os.O_CREATE|unix.O_NOFOLLOW|unix.O_NOATIME, 0o600)
	}
	return os.OpenFile(filepath.Dir(string(i)), os.O_RDWR|unix.O_TMPFILE, 0o600)
}
