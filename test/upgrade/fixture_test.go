package upgrade

import (
	"archive/tar"
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/klauspost/compress/zstd"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
)

// The files of a fixture.
const (
	poolFile = "pool.tar.zst"
	wantFile = "want.json"
)

var streamFiles = []string{"full.stream", "incremental.stream"}

// want is what the version that wrote a fixture saw in it.
type want struct {
	Volumes, Snapshots map[string]content // by ID
	Groups             []string
	Streams            []content // after each of streamFiles
}

type content struct {
	Block    bool `json:",omitempty"`
	ReadOnly bool `json:",omitempty"`
	Size     int64
	Digest   string
}

func (c content) access() drivertest.Access {
	if c.ReadOnly {
		return drivertest.ReadOnlyMany
	}
	return drivertest.Access{Block: c.Block}
}

// digest sums what a pod sees in a volume. It must stay as it is, like the fixtures.
func digest(d *drivertest.Driver, v drivertest.Volume) string {
	d.Must(errors.Join(v.Stage(), v.Publish()))
	sum := sha256.New()
	d.Must(filepath.Walk(v.Target, func(path string, info fs.FileInfo, err error) error {
		if err != nil {
			return err
		}
		if st := info.Sys().(*syscall.Stat_t); path != v.Target {
			target, _ := os.Readlink(path) // empty for any other file
			fmt.Fprintf(sum, "%q %o %d %d %d %d %q\n", strings.TrimPrefix(path, v.Target), st.Mode, st.Uid, st.Gid, st.Nlink, st.Mtim.Nano(), target)
		}
		if v.Block || info.Mode().IsRegular() {
			data, err := os.ReadFile(path)
			fmt.Fprintf(sum, "%x\n", sha256.Sum256(data))
			return err
		}
		return nil
	}))
	return fmt.Sprintf("%x", sum.Sum(nil))
}

// digestOfSnapshot goes through a restore.
func digestOfSnapshot(d *drivertest.Driver, id string, c content) string {
	v := d.Create(drivertest.Spec{Name: "restored", From: id, Size: c.Size, Access: c.access(), Parameters: thin})
	sum := digest(d, v)
	v.Unmount()
	d.Must(v.Delete())
	return sum
}

var thin = map[string]string{"provisioning": "thin"}

func pack(pool string, to io.Writer) error {
	packer, err := zstd.NewWriter(to, zstd.WithEncoderLevel(zstd.SpeedBestCompression))
	if err != nil {
		return err
	}
	archive, first := tar.NewWriter(packer), map[uint64]string{}
	err = filepath.Walk(pool, func(path string, info fs.FileInfo, err error) error {
		if err != nil || path == pool || strings.HasPrefix(info.Name(), "fuse.") {
			return err
		}
		h := &tar.Header{Typeflag: tar.TypeDir, Name: strings.TrimPrefix(path, pool+"/"), Mode: int64(info.Mode().Perm())}
		var data []byte
		if inode := info.Sys().(*syscall.Stat_t).Ino; first[inode] != "" {
			h.Typeflag, h.Linkname = tar.TypeLink, first[inode]
		} else if !info.IsDir() {
			data, err = os.ReadFile(path)
			h.Typeflag, h.Size, first[inode] = tar.TypeReg, int64(len(data)), h.Name
		}
		if err := errors.Join(err, archive.WriteHeader(h)); err != nil {
			return err
		}
		_, err = archive.Write(data)
		return err
	})
	return errors.Join(err, archive.Close(), packer.Close())
}

// unpackPool leaves holes where the images have zeros.
func unpackPool(d *drivertest.Driver, fixture string) {
	packed, err := os.Open(filepath.Join(fixture, poolFile))
	d.Must(err)
	defer packed.Close()
	unpacker, err := zstd.NewReader(packed)
	d.Must(err)
	defer unpacker.Close()
	d.Must(os.Mkdir(d.Config.Pool, 0o700))
	for archive := tar.NewReader(unpacker); ; {
		h, err := archive.Next()
		if errors.Is(err, io.EOF) {
			return
		}
		d.Must(err)
		switch path := filepath.Join(d.Config.Pool, h.Name); h.Typeflag {
		case tar.TypeDir:
			d.Must(os.Mkdir(path, 0o700))
		case tar.TypeLink:
			d.Must(os.Link(filepath.Join(d.Config.Pool, h.Linkname), path))
		default:
			d.Must(writeSparse(path, archive, h.Size))
		}
	}
}

func writeSparse(path string, from io.Reader, size int64) error {
	f, err := os.Create(path)
	if err != nil {
		return err
	}
	buf, zeros := make([]byte, 64<<10), make([]byte, 64<<10)
	for off := int64(0); off < size && err == nil; off += int64(len(buf)) {
		piece := buf[:min(int64(len(buf)), size-off)]
		if _, err = io.ReadFull(from, piece); err == nil && !bytes.Equal(piece, zeros[:len(piece)]) {
			_, err = f.WriteAt(piece, off)
		}
	}
	return errors.Join(err, f.Truncate(size), f.Close())
}
