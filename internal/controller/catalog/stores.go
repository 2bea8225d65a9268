// Package catalog knows the stores of a cluster's archives, and who may read which archive.
// Only the controller has it, and with it the stores' master keys.
package catalog

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api/nodeapi"
	"github.com/nilfs-csi/nilfs-csi/internal/replication/archive"
)

// The files that describe a store. Any other is named after the AWS_ variable that it stands for.
const urlFile, keyFile, caFile = "url", "key", "ca.crt"

// expireEvery spaces out the only listings that nobody has asked for.
const expireEvery = 24 * time.Hour

// ErrUnknown means that there is no store of some name.
var ErrUnknown = errors.New("is not one of the chart's archives")

// Stores is a directory with one directory for each store. Changes take effect at once. It is safe for concurrent use.
type Stores struct {
	dir string

	mu     sync.Mutex
	opened map[string]*Store
}

// New takes "" for no stores.
func New(dir string) *Stores { return &Stores{dir: dir, opened: map[string]*Store{}} }

// Store is one of them.
type Store struct {
	Name string

	files   string // all that it was made from
	address archive.Address
	signer  archive.Signer
	claims  archive.Claims
	master  archive.Key
}

// Names lists the stores, whether they work or not.
func (s *Stores) Names() (names []string) {
	entries, _ := os.ReadDir(s.dir) // Get reports it
	for _, e := range entries {
		if !strings.HasPrefix(e.Name(), ".") {
			names = append(names, e.Name())
		}
	}
	return names
}

// Check fails with ErrUnknown unless there is a store of that name.
func (s *Stores) Check(name string) error {
	if _, err := os.ReadDir(s.dir); err != nil && s.dir != "" {
		return err
	}
	if names := s.Names(); !slices.Contains(names, name) {
		return fmt.Errorf("%.80q %w, which are: %s", name, ErrUnknown, cmp.Or(strings.Join(names, ", "), "none"))
	}
	return nil
}

// Get makes no request.
func (s *Stores) Get(name string) (*Store, error) {
	if err := s.Check(name); err != nil {
		return nil, err
	}
	files, err := readFiles(filepath.Join(s.dir, name))
	if err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if store := s.opened[name]; store != nil && store.files == fmt.Sprint(files) {
		return store, nil
	}
	store, err := open(name, files)
	if err != nil {
		return nil, fmt.Errorf("the store %s: %w", name, err)
	}
	s.opened[name] = store
	return store, nil
}

func readFiles(dir string) (map[string]string, error) {
	entries, err := os.ReadDir(dir)
	files := map[string]string{}
	for _, e := range entries {
		if name := e.Name(); err == nil && (strings.HasPrefix(name, "AWS_") || name == urlFile || name == keyFile || name == caFile) {
			var text []byte
			text, err = os.ReadFile(filepath.Join(dir, name))
			files[name] = strings.TrimSpace(string(text))
		}
	}
	return files, err
}

func open(name string, files map[string]string) (_ *Store, err error) {
	s := &Store{Name: name, files: fmt.Sprint(files)}
	if files[keyFile] == "" {
		return nil, fmt.Errorf("its Secret is missing, or has no entry %q with what `nilfs-csi archive keygen` prints", keyFile)
	}
	if s.master, err = archive.ParseKey(files[keyFile]); err != nil {
		return nil, fmt.Errorf("the entry %q of its Secret: %w", keyFile, err)
	}
	// A workload identity comes as variables.
	s.address, s.signer, err = archive.FromEnvironment(files[urlFile], func(name string) string { return cmp.Or(files[name], os.Getenv(name)) })
	if err != nil {
		return nil, err
	}
	s.address.CA = cmp.Or(files[caFile], s.address.CA)
	s.claims.Tree, err = s.address.Open(s.signer)
	return s, err
}

// Access gives what a node needs to reach the store. It has no key.
func (s *Store) Access(ctx context.Context) (*nodeapi.ArchiveStore, error) {
	c, err := s.signer(ctx)
	if err != nil {
		return nil, fmt.Errorf("the credentials of the store %s: %w", s.Name, err)
	}
	return &nodeapi.ArchiveStore{
		Name: s.Name, Url: s.address.URL, Endpoint: s.address.Endpoint, Region: s.address.Region, Ca: s.address.CA,
		AccessKeyId: c.ID, SecretAccessKey: c.Secret, SessionToken: c.Token,
	}, nil
}

// Grant gives the key of one archive.
func (s *Store) Grant(n archive.Name) *nodeapi.ArchiveGrant {
	return &nodeapi.ArchiveGrant{VolumeId: n.Volume.String(), Store: s.Name, NamespaceUid: n.NamespaceUID, Key: s.master.For(n).Bytes()}
}

// Expire erases the archives whose time has come, now and then daily, until ctx ends.
func (s *Stores) Expire(ctx context.Context) {
	for {
		for _, name := range s.Names() {
			store, err := s.Get(name)
			var erased []archive.Name
			if err == nil {
				erased, err = store.claims.Expire(ctx, store.master, time.Now())
			}
			for _, n := range erased {
				klog.InfoS("Erased an expired archive", "store", name, "archive", n)
			}
			if err != nil && ctx.Err() == nil {
				klog.ErrorS(err, "Cannot erase all expired archives", "store", name)
			}
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(expireEvery):
		}
	}
}
