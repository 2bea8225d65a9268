package archive

import (
	"context"
	"fmt"
	"time"

	"golang.org/x/sync/semaphore"
)

const (
	// maxCalls bounds the threads that one hung file system can take.
	maxCalls = 32
	// graceTime lets a call on a sound file system end before its caller goes on.
	graceTime = 2 * time.Second
)

// impatient leaves a call behind when its context ends, as one on a dead NFS server never returns.
type impatient struct {
	tree  Tree
	calls *semaphore.Weighted
}

func await[T any](ctx context.Context, i impatient, call func() (T, error)) (none T, _ error) {
	type result struct {
		value T
		err   error
	}
	ctx, cancel := context.WithTimeout(ctx, requestTime)
	defer cancel()
	done := make(chan result, 1)
	if i.calls.Acquire(ctx, 1) == nil {
		go func() {
			defer i.calls.Release(1)
			value, err := call()
			done <- result{value, err}
		}()
		select {
		case r := <-done:
			return r.value, r.err
		case <-ctx.Done():
		}
		select {
		case r := <-done:
			return r.value, r.err
		case <-time.After(graceTime):
		}
	}
	return none, fmt.Errorf("waiting for the archive's directory: %w", ctx.Err())
}

func (i impatient) Get(ctx context.Context, name string) ([]byte, Version, error) {
	type object struct {
		data    []byte
		version Version
	}
	o, err := await(ctx, i, func() (o object, err error) {
		o.data, o.version, err = i.tree.Get(ctx, name)
		return o, err
	})
	return o.data, o.version, err
}

func (i impatient) Put(ctx context.Context, name string, data []byte) error {
	_, err := await(ctx, i, func() (struct{}, error) { return struct{}{}, i.tree.Put(ctx, name, data) })
	return err
}

func (i impatient) Replace(ctx context.Context, name string, data []byte, old Version) (Version, error) {
	return await(ctx, i, func() (Version, error) { return i.tree.Replace(ctx, name, data, old) })
}

func (i impatient) Delete(ctx context.Context, name string) error {
	_, err := await(ctx, i, func() (struct{}, error) { return struct{}{}, i.tree.Delete(ctx, name) })
	return err
}

func (i impatient) List(ctx context.Context, dir string) ([]string, error) {
	return await(ctx, i, func() ([]string, error) { return i.tree.List(ctx, dir) })
}

func (i impatient) Dirs(ctx context.Context) ([]string, error) {
	return await(ctx, i, func() ([]string, error) { return i.tree.Dirs(ctx) })
}

func (i impatient) Sub(dir string) Tree { return impatient{i.tree.Sub(dir), i.calls} }
