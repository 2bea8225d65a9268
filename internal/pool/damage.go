package pool

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
)

// damageFile has a directory to itself, as statusFile has.
const damageFile = "server/damage.json"

// Damage is a FUSE server's report of reads that failed their checksums.
type Damage struct {
	// Time is about when the last one did.
	Time time.Time `json:"time"`
	// Files names the first few, each as a path in quotes or by its inode.
	Files []string `json:"files,omitempty"`
}

func (d Damage) String() string {
	what := "the volume's metadata or its past"
	if len(d.Files) > 0 {
		what = strings.Join(d.Files, ", ")
	}
	return "Reads failed with an I/O error, because checksums are wrong in " + what + "."
}

func (d Damage) validate() error {
	if d.Time.IsZero() {
		return errors.New("it lacks a time")
	}
	return nil
}

// Damage reads a volume's last report, which is zero if there is no usable one.
func (v View) Damage(key ids.Key) Damage {
	d, _ := readRecord[Damage](v.path(key, damageFile))
	return d
}

// SetDamage replaces a volume's report.
func (v View) SetDamage(key ids.Key, d Damage) error {
	if err := os.Mkdir(filepath.Dir(v.path(key, damageFile)), 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return writeRecord(v.path(key, damageFile), d)
}
