package pool

import (
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
)

// Fence takes a volume out of service for good, mounted or not, since a failover has
// given its ID to another node. It counts as deleted, but is never removed.
func (p *Pool) Fence(key ids.Key) error {
	e, err := p.usable(key)
	if err != nil {
		return err
	}
	v := e.Volume
	v.SetAside = ids.KeyOf(ids.Volume, fmt.Sprintf("aside:%s:%d", key, v.Epoch), 0)
	if err := p.rewrite(e, v); err != nil {
		return err
	}
	return p.delete(e, time.Now())
}

// SetAside gives a fenced volume that is no longer in use a key of its own, which it returns.
// It is then kept like a deleted one, with its snapshots as mere marks, until someone brings it back.
func (p *Pool) SetAside(key ids.Key, o Owner) (ids.Key, error) {
	e, err := p.usable(key)
	if err != nil {
		return "", err
	}
	v := e.Volume
	v.Name, v.Born, v.Revision, v.Owner = "set-aside-"+string(v.SetAside), "", 0, &o
	v.Settings.Archive, v.Settings.Standby = "", false
	if err := p.rewrite(e, v); err != nil {
		return "", err
	}
	for _, r := range p.Refs(key) {
		if r.KeepMark = true; r.Kind == Snapshot || r.Kind == Copy {
			if err := p.dropRef(e, r); err != nil {
				return "", err
			}
		}
	}
	if err := os.RemoveAll(filepath.Dir(p.path(key, archivingFile))); err != nil {
		return "", err
	}
	if err := os.Rename(p.path(key), p.path(v.SetAside)); err != nil {
		return "", err
	}
	rest := p.Refs(key)
	for _, r := range rest {
		p.unindexRef(e, r)
	}
	p.mu.Lock()
	delete(p.volumes, key)
	e.Key = v.SetAside
	p.volumes[e.Key] = e
	p.mu.Unlock()
	p.suspect(e.Key)
	for _, r := range rest {
		r.Volume = e.Key
		p.indexRef(e, r)
	}
	return v.SetAside, syncDir(filepath.Join(p.dir, volumesDir))
}
