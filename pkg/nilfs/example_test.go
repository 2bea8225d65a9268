package nilfs_test

import (
	"fmt"
	"io/fs"
	"log"
	"os"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

func stopOn(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// exampleVolume formats a temporary file, and opens it.
func exampleVolume() (v *nilfs.Volume, done func()) {
	file, err := os.CreateTemp("", "*.img")
	stopOn(err)
	stopOn(file.Truncate(64 << 20))
	stopOn(file.Close())
	image, err := nilfs.OpenImage(file.Name(), nilfs.ReadWrite)
	stopOn(err)
	stopOn(nilfs.Format(image, nilfs.FormatOptions{}))
	v, err = nilfs.Open(image, nilfs.Options{})
	stopOn(err)
	return v, func() {
		stopOn(v.Close())
		stopOn(image.Close())
		stopOn(os.Remove(file.Name()))
	}
}

// A deleted file is still there in the checkpoints from before.
func Example() {
	v, done := exampleVolume()
	defer done()

	file, err := v.Present().Create(nilfs.RootIno, "notes", nilfs.NewFile{Mode: ondisk.ModeRegular | 0o644})
	stopOn(err)
	_, err = v.Present().WriteAt(file.Ino, []byte("buy milk"), 0)
	stopOn(err)
	before, err := v.Sync()
	stopOn(err)
	stopOn(v.Present().Unlink(nilfs.RootIno, "notes"))

	past, err := v.At(before)
	stopOn(err)
	defer past.Close()
	notes, err := fs.ReadFile(past.FS(), "notes")
	stopOn(err)
	fmt.Println(string(notes))
	// Output: buy milk
}

// A snapshot is a checkpoint that no cleaner may delete.
func ExampleVolume_SetSnapshot() {
	v, done := exampleVolume()
	defer done()

	_, err := v.Present().Create(nilfs.RootIno, "reports", nilfs.NewFile{Mode: ondisk.ModeDir | 0o755})
	stopOn(err)
	no, err := v.Sync()
	stopOn(err)
	stopOn(v.SetSnapshot(no, true))

	for cp, err := range nilfs.AllSnapshots(v) {
		stopOn(err)
		fmt.Println(cp.No == no, cp.Inodes)
	}
	// Output: true 2
}

func ExampleVolume_Rollback() {
	v, done := exampleVolume()
	defer done()
	list := func() {
		names, err := fs.Glob(v.Present().FS(), "*")
		stopOn(err)
		fmt.Println(names)
	}

	empty, err := v.Sync()
	stopOn(err)
	_, err = v.Present().Create(nilfs.RootIno, "mistake", nilfs.NewFile{Mode: ondisk.ModeRegular | 0o644})
	stopOn(err)
	undo, err := v.Rollback(empty)
	stopOn(err)
	list()
	_, err = v.Rollback(undo)
	stopOn(err)
	list()
	// Output:
	// []
	// [mistake]
}
