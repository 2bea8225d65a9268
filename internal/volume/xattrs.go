package volume

import (
	"errors"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// ErrHasXAttrs means that only FUSE can mount a volume.
var ErrHasXAttrs = errors.New("its files have extended attributes or ACLs, which the kernel's NILFS2 would neither show nor enforce")

// readyForKernel fails with ErrHasXAttrs. Else, if it may write, it removes a store
// in which no file has attributes, since pods would see that and could not delete it.
func readyForKernel(image *nilfs.Image, write bool) error {
	v, err := nilfs.Open(image, nilfs.Options{ReadOnly: true})
	if err != nil {
		return nil //nolint:nilerr // the kernel meets that too, and the caller explains it
	}
	hasStore, _ := v.Present().HasStore() // as above
	var hasXAttrs bool
	if hasStore {
		hasXAttrs, err = v.Present().HasXAttrs()
	}
	switch v.Abort(); {
	case hasXAttrs || err != nil:
		return errors.Join(ErrHasXAttrs, err)
	case !hasStore || !write:
		return nil
	}
	if v, err = nilfs.Open(image, nilfs.Options{}); err != nil {
		return err
	}
	_, err = v.Present().RebuildStore()
	return errors.Join(err, v.Close())
}
