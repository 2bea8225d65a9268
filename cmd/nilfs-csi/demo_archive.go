package main

import (
	"context"
	"errors"
	"io"
	"net/url"
	"os"
	"path/filepath"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
	"github.com/nilfs-csi/nilfs-csi/internal/replication"
	"github.com/nilfs-csi/nilfs-csi/internal/replication/archive"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// demoShelf is an archive in a directory outside the pool.
type demoShelf struct {
	dir, url string
	store    archive.Store
	key      archive.Key
}

func newDemoShelf() (s demoShelf, err error) {
	parent, err := filepath.Abs(os.TempDir())
	if err != nil {
		return s, err
	}
	if s.dir, err = os.MkdirTemp(parent, "nilfs-demo-archive-"); err != nil {
		return s, err
	}
	s.url, s.key = (&url.URL{Scheme: "file", Path: filepath.Join(s.dir, "original")}).String(), archive.NewKey()
	if s.store, err = archive.OpenStore(s.url, os.Getenv); err != nil {
		return s, errors.Join(err, os.Remove(s.dir))
	}
	return s, nil
}

func (s demoShelf) push(ctx context.Context, n *narrator, v demoVolume) error {
	n.step("Archive the first volume, as a cluster does every ten seconds")
	r := replication.Replicator{Image: volume.Image(v.image), To: archive.NewWriter(s.store, s.key, archive.DefaultHistory)}
	defer r.Close()
	n.say("to %s, encrypted", s.url)
	return r.Push(ctx)
}

func (s demoShelf) bringBack(ctx context.Context, n *narrator, files map[string][]byte) error {
	n.step("Restore it from the archive and its key alone")
	a, err := archive.Open(ctx, s.store, s.key)
	if err != nil {
		return err
	}
	n.say("it has %s in %s", display.Count(len(a.Moments()), "moment"), display.Bytes(a.Bytes()))
	newest, _, err := a.Find(when.When{}, time.Now())
	if err != nil {
		return err
	}
	image := volume.Image(filepath.Join(s.dir, "restored.img"))
	if err := a.Restore(ctx, newest.No, image, io.Discard); err != nil {
		return err
	}
	v, err := image.OpenEngine(nilfs.Options{ReadOnly: true})
	if err != nil {
		return err
	}
	if err := errors.Join(compareTree(v.Engine().Present().FS(), string(image), files), v.Close()); err != nil {
		return err
	}
	n.say("all %d files are back, though their pool is gone", len(files))
	return nil
}
