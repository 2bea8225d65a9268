package pool

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"
)

const (
	// maxRecord is far above any real record, and bounds what damage can cost.
	maxRecord = 1 << 20
	// tempFile has one name per directory, so crashes cannot pile them up.
	tempFile = ".new"
)

type record interface {
	schema() schema
	// validate catches a record that parses but cannot be true.
	validate() error
}

// envelope keeps what a reader needs to know where every version can find it.
type envelope[T any] struct {
	Version int `json:"version"`
	// Requires names the features that a reader must have.
	Requires []string `json:"requires,omitempty"`
	Record   T        `json:"record"`
}

func readRecord[T record](path string) (T, error) {
	var none T
	data, err := readRecordFile(path)
	if err != nil {
		return none, err
	}
	e, err := decodeRecord[T](data)
	if err != nil {
		return none, fmt.Errorf("record %s: %w", path, err)
	}
	return e.Record, nil
}

func readRecordFile(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return io.ReadAll(io.LimitReader(f, maxRecord))
}

func decodeRecord[T record](data []byte) (e envelope[T], err error) {
	var raw envelope[json.RawMessage]
	err = json.Unmarshal(data, &raw)
	// Unmarshal goes on past a field of the wrong type, so a newer record is
	// recognised even if the rest of its envelope has another shape.
	if err := e.Record.schema().check(raw.Version, raw.Requires); err != nil {
		return e, err
	}
	switch {
	case err != nil:
	case raw.Version < 1:
		err = errors.New("it has no version")
	default:
		if err = json.Unmarshal(raw.Record, &e.Record); err == nil {
			err = e.Record.validate()
		}
	}
	if err != nil {
		return e, fmt.Errorf("damaged: %w", err)
	}
	e.Version, e.Requires = raw.Version, raw.Requires
	return e, nil
}

// encodeRecord gives the file for r. From the file that it replaces, if there
// is one and it is not damaged, it keeps the required features and the fields
// that this program does not know.
func encodeRecord[T record](r T, replaced []byte) ([]byte, error) {
	if err := r.validate(); err != nil {
		return nil, err
	}
	old, oldErr := decodeRecord[T](replaced)
	if errors.Is(oldErr, ErrNewer) {
		return nil, oldErr
	}
	data, err := json.Marshal(envelope[T]{r.schema().version, old.Requires, r})
	if err != nil {
		return nil, err
	}
	if known, err := json.Marshal(old); err == nil && oldErr == nil {
		data = keepUnknown(data, replaced, known)
	}
	var file bytes.Buffer
	if err := json.Indent(&file, data, "", "  "); err != nil {
		return nil, err
	}
	if file.Len() >= maxRecord {
		return nil, fmt.Errorf("it would have %d bytes, and the limit is %d", file.Len(), maxRecord)
	}
	return append(file.Bytes(), '\n'), nil
}

// writeRecord puts a whole new record in place. The caller syncs the directory.
func writeRecord[T record](path string, r T) error {
	return writeRecordAfter(path, r, func() error { return nil })
}

// writeRecordAfter runs first when the record is durable but not yet in place.
func writeRecordAfter[T record](path string, r T, first func() error) error {
	data, err := encodeRecord(r, nil)
	if err != nil {
		return fmt.Errorf("record %s: %w", path, err)
	}
	return writeRecordFile(path, data, first)
}

// rewriteRecord is writeRecord for a change to a record that a later version of
// the driver may have added to. It keeps those additions, or fails with ErrNewer.
func rewriteRecord[T record](path string, r T) error { return rewriteDatedRecord(path, r, time.Time{}) }

// rewriteDatedRecord gives the file a time too, unless that is zero.
func rewriteDatedRecord[T record](path string, r T, at time.Time) error {
	replaced, err := readRecordFile(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	data, err := encodeRecord(r, replaced)
	if err != nil {
		return fmt.Errorf("record %s: %w", path, err)
	}
	return writeRecordFile(path, data, func() error { return os.Chtimes(filepath.Join(filepath.Dir(path), tempFile), at, at) })
}

func writeRecordFile(path string, data []byte, first func() error) error {
	temp := filepath.Join(filepath.Dir(path), tempFile)
	f, err := os.OpenFile(temp, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	if err = errors.Join(err, f.Sync(), f.Close()); err == nil {
		err = first()
	}
	if err == nil {
		err = os.Rename(temp, path)
	}
	if err != nil {
		return errors.Join(err, remove(temp))
	}
	return nil
}

func remove(path string) error {
	if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

func syncDir(path string) error {
	d, err := os.Open(path)
	if err != nil {
		return err
	}
	defer d.Close()
	return d.Sync()
}
