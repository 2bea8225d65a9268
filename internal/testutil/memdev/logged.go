package memdev

import "github.com/nilfs-csi/nilfs-csi/pkg/nilfs"

// Logged is a Device with a redo log beside it.
type Logged struct {
	*Device
	Log      *Device // nil if it is missing
	Expected string
}

var _ nilfs.Redoer = (*Logged)(nil)

// Redo implements nilfs.Redoer.
func (l *Logged) Redo() (nilfs.Device, error) {
	if l.Log == nil {
		return nil, nil //nolint:nilnil // as nilfs.Redoer says
	}
	return l.Log, nil
}

// ExpectRedo implements nilfs.Redoer.
func (l *Logged) ExpectRedo(mount string) error {
	l.Expected = mount
	return nil
}

// ExpectedRedo implements nilfs.Redoer.
func (l *Logged) ExpectedRedo() string { return l.Expected }
