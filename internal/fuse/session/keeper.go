package session

import (
	"context"
	"errors"
	"net"
	"os"
	"sync"
	"time"

	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
)

const (
	// Patience is how long a mount's callers wait for a server before they get an error.
	Patience = 5 * time.Minute
	// scanInterval is how often a keeper looks for servers that it has missed.
	scanInterval = 30 * time.Second
)

// Keeper holds sessions, and sees to it that each has a server. It is safe for
// concurrent use, and several processes may keep one session.
type Keeper struct {
	resume   func(*Session) error
	patience time.Duration
	watchers sync.WaitGroup

	mu     sync.Mutex
	kept   map[volume.Image]*kept
	closed bool
}

type kept struct {
	*Session
	stop context.CancelFunc
	conn *net.UnixConn // nil while there is no server
}

// NewKeeper takes the way to start a successor, which returns once that serves or has failed.
func NewKeeper(resume func(*Session) error, patience time.Duration) *Keeper {
	return &Keeper{resume: resume, patience: patience, kept: map[volume.Image]*kept{}}
}

// Fetch gets the session of an image's server, without keeping it.
func Fetch(image volume.Image) (*Session, error) {
	conn, s, err := dial(string(image))
	if err == nil {
		_ = conn.Close() // nothing was written
	}
	return s, err
}

// Offered lists the images of a pool whose servers offer a session, or did when they died.
func Offered(view pool.View) (images []volume.Image) {
	keys, _ := view.Keys() // a pool that cannot be listed has none
	for _, key := range keys {
		if _, err := os.Lstat(socketPath(string(view.Image(key)))); err == nil {
			images = append(images, view.Image(key))
		}
	}
	return images
}

// Keep holds the session of an image's server until its mount ends.
func (k *Keeper) Keep(image volume.Image) error {
	conn, s, err := dial(string(image))
	if err != nil {
		return err
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	old := k.kept[image]
	if k.closed || old != nil && old.id == s.id {
		s.Close()
		return conn.Close()
	}
	if old != nil {
		old.stop()
	}
	ctx, stop := context.WithCancel(context.Background())
	held := &kept{s, stop, conn}
	k.kept[image] = held
	k.watchers.Go(func() { k.watch(ctx, image, held) })
	return nil
}

// KeepPool keeps the sessions of all of a pool's servers, until ctx ends.
func (k *Keeper) KeepPool(ctx context.Context, view pool.View) {
	for ctx.Err() == nil {
		for _, image := range Offered(view) {
			if k.find(image) == nil {
				_ = k.Keep(image) // it has died unkept, or the next scan finds its successor
			}
		}
		select {
		case <-ctx.Done():
		case <-time.After(scanInterval):
		}
	}
}

func (k *Keeper) find(image volume.Image) *kept {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.kept[image]
}

func (k *Keeper) watch(ctx context.Context, image volume.Image, held *kept) {
	for conn := held.conn; conn != nil; {
		stop := context.AfterFunc(ctx, func() { _ = conn.Close() })
		_ = awaitEnd(conn, time.Time{}) // however it ends, the server is looked for
		stop()
		_ = conn.Close()
		k.connected(held, nil)
		conn = k.awaitServer(ctx, held.Session)
		k.connected(held, conn)
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.kept[image] == held {
		delete(k.kept, image)
	}
	held.stop()
	held.Close()
}

func (k *Keeper) connected(held *kept, conn *net.UnixConn) {
	k.mu.Lock()
	defer k.mu.Unlock()
	held.conn = conn
}

// awaitServer gives a connection to the session's next server, or nil if there will be none.
func (k *Keeper) awaitServer(ctx context.Context, s *Session) *net.UnixConn {
	deadline := time.Now().Add(k.patience)
	var failure error
	for pause := time.Millisecond; ctx.Err() == nil; pause = min(2*pause, 250*time.Millisecond) {
		switch served := s.served(); {
		case served:
			if conn := connectTo(s); conn != nil {
				return conn
			}
		case s.get(endedByte) != 0:
			return nil
		case s.over() || time.Now().After(deadline):
			klog.ErrorS(failure, "Giving up a mount that no FUSE server can take over", "image", s.Image)
			s.End()
			return nil
		default:
			err := k.resume(s)
			if err == nil {
				klog.InfoS("A new FUSE server has taken over from one that ended", "image", s.Image)
				continue
			}
			if failure == nil || failure.Error() != err.Error() {
				klog.InfoS("No new FUSE server has taken over yet", "image", s.Image, "reason", err.Error())
			}
			failure = err
		}
		select {
		case <-ctx.Done():
		case <-time.After(pause):
		}
	}
	return nil
}

func connectTo(s *Session) *net.UnixConn {
	conn, theirs, err := dial(s.Image)
	if err != nil {
		return nil
	}
	if theirs.Close(); theirs.id != s.id {
		_ = conn.Close() // nothing was written
		return nil
	}
	return conn
}

// Abandon breaks an image's mount if that is waiting for a server, which frees the image.
func (k *Keeper) Abandon(image volume.Image) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if held := k.kept[image]; held != nil && !held.served() {
		held.End()
	}
}

// Retire asks an image's server to end. It leaves the mount to a successor if
// another process keeps that, and otherwise closes it.
func (k *Keeper) Retire(image volume.Image) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	held := k.kept[image]
	if held == nil || held.conn == nil {
		return errors.New("its session is not kept")
	}
	_, err := held.conn.Write([]byte{retire})
	return err
}

// Close lets go of all sessions. Their servers go on.
func (k *Keeper) Close() {
	k.mu.Lock()
	k.closed = true
	for _, held := range k.kept {
		held.stop()
	}
	k.mu.Unlock()
	k.watchers.Wait()
}
