package server

import (
	"context"
	"errors"
	"log"
	"os"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/fuse/session"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/fuse"
)

// holdTime is well within the time for which fuse.Client.Hold blocks changes.
const holdTime = 3 * time.Second

// StartKept is Start for a pool's volume, with a mount that can outlive this process.
func StartKept(ctx context.Context, spec session.Spec) (*Mount, error) {
	o, err := ParseOptions(spec.Options)
	if err != nil {
		return nil, err
	}
	m, err := Start(ctx, volume.Image(spec.Image), spec.Dir, spec.Socket, o, nil)
	if err != nil {
		return nil, err
	}
	if err := m.beginSession(ctx, spec); err != nil {
		log.Printf("%s will break if this server dies: %v", spec.Dir, err)
	}
	return m, nil
}

func (m *Mount) beginSession(ctx context.Context, spec session.Spec) error {
	descriptors, err := m.server.Descriptors()
	if err != nil {
		return err
	}
	s, err := session.New(spec, m.image, descriptors)
	if err != nil {
		return err
	}
	if err := s.Claim(ctx, false); err != nil {
		s.Close()
		return err
	}
	if s.SetFragile(m.fragile()); m.fragile() {
		log.Printf("%s has no redo log, so it will break if this server dies", spec.Image)
	}
	return m.offerSession(ctx, s)
}

// Resume goes on serving a mount whose server has died or, with replace, takes it
// from a live one. The process must end if it fails.
func Resume(ctx context.Context, s *session.Session, replace bool) (*Mount, error) {
	o, err := ParseOptions(s.Options)
	if err != nil {
		return nil, err
	}
	if err := s.Claim(ctx, replace); err != nil {
		return nil, err
	}
	if o.mount.Resume, err = fuse.OpenState(s.Mount()); err != nil {
		return nil, err
	}
	if o.inherited, err = s.OpenImage(); err != nil {
		return nil, err
	}
	o.volume.Held = o.mount.Resume.Held()
	o.opened = func(m *Mount) { s.SetFragile(m.fragile()) }
	m, err := Start(ctx, volume.Image(s.Image), s.Dir, s.Socket, o, nil)
	if err != nil {
		return nil, err
	}
	if err := m.offerSession(ctx, s); err != nil {
		log.Printf("%s cannot be handed over: %v", s.Dir, err)
	}
	return m, nil
}

// fragile reports whether some answered changes are only in this process's memory.
func (m *Mount) fragile() bool { return m.writer != nil && !m.writer.Recording() }

func (m *Mount) offerSession(ctx context.Context, s *session.Session) error {
	m.session = s
	go func() {
		<-m.server.CaughtUp()
		s.CaughtUp()
	}()
	offer, err := s.Offer(ctx)
	m.offer.Store(offer)
	return err
}

// restart ends the process after a panic, if a successor would take over.
func (m *Mount) restart() {
	if offer := m.offer.Load(); offer != nil && offer.Kept() && !m.fragile() {
		os.Exit(2)
	}
}

// leave prepares for the process to end as if it were killed, which it must then do
// at once. Requests are served meanwhile, and what the successor has to replay shrinks.
func (m *Mount) leave() error {
	if m.writer == nil {
		return nil
	}
	err := m.writer.Settle()
	if !m.fragile() {
		return nil //nolint:nilerr // the redo log has it all, and a successor may do better
	}
	if err != nil {
		return err
	}
	client, err := fuse.Dial(m.session.Socket)
	if err != nil {
		return err
	}
	defer client.Close()
	began := time.Now()
	release, err := client.Hold()
	if err != nil {
		return err
	}
	if _, err = m.writer.Sync(); err == nil && time.Since(began) > holdTime {
		err = errors.New("the last checkpoint took too long")
	}
	if err != nil {
		return errors.Join(err, release())
	}
	m.held = release
	m.session.SetFragile(false)
	return nil
}

// end closes the volume for good.
func (m *Mount) end() error {
	if m.session == nil {
		return m.close()
	}
	m.session.End()
	var err error
	if offer := m.offer.Load(); offer != nil {
		err = offer.Close()
	}
	defer m.session.Unlock()
	return errors.Join(err, m.close())
}
