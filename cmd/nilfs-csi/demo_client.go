package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials/insecure"
	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/cli"
	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/pkg/driver"
)

// demoClient plays the part of Kubernetes, over gRPC, for a driver of its own.
type demoClient struct {
	csi.ControllerClient
	csi.NodeClient

	dir, pool string
	stop      func() error
	volumes   []demoVolume
	snapshots []string
}

type demoVolume struct {
	name, id, image, staging, path string
}

var demoCapability = &csi.VolumeCapability{
	AccessType: &csi.VolumeCapability_Mount{Mount: &csi.VolumeCapability_MountVolume{}},
	AccessMode: &csi.VolumeCapability_AccessMode{Mode: csi.VolumeCapability_AccessMode_SINGLE_NODE_WRITER},
}

func startDemoDriver(ctx context.Context, backend mount.Backend) (*demoClient, error) {
	klog.SetSlogLogger(slog.New(slog.DiscardHandler)) // each failure reaches the demo as an error
	dir, err := os.MkdirTemp("", "nilfs-demo-")
	if err != nil {
		return nil, err
	}
	if dir, err = filepath.Abs(dir); err != nil {
		return nil, err
	}
	config := driver.Config{
		Endpoint: "unix://" + filepath.Join(dir, "csi.sock"), Pool: filepath.Join(dir, "pool"),
		NodeID: "demo", Backend: string(backend), Version: cli.Version(),
	}
	quickly := backoff.Config{BaseDelay: 10 * time.Millisecond, Multiplier: 1.5, MaxDelay: time.Second}
	conn, err := grpc.NewClient(config.Endpoint, grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithConnectParams(grpc.ConnectParams{Backoff: quickly, MinConnectTimeout: time.Minute}))
	if err != nil {
		return nil, errors.Join(err, os.Remove(dir))
	}

	// The driver outlasts an interrupt, to clean up.
	running, stop := context.WithCancel(context.WithoutCancel(ctx))
	ended := make(chan error, 1)
	go func() {
		defer stop()
		ended <- driver.Run(running, config)
	}()
	c := &demoClient{
		ControllerClient: csi.NewControllerClient(conn), NodeClient: csi.NewNodeClient(conn), dir: dir, pool: config.Pool,
		stop: func() error {
			stop()
			return errors.Join(conn.Close(), <-ended)
		},
	}
	if _, err := csi.NewIdentityClient(conn).Probe(running, &csi.ProbeRequest{}, grpc.WaitForReady(true)); err != nil {
		return nil, errors.Join(cmp.Or(c.stop(), err), os.RemoveAll(dir))
	}
	return c, nil
}

// provision makes a volume, from a snapshot if one is given, and mounts it.
func (c *demoClient) provision(ctx context.Context, name, snapshot string) (demoVolume, error) {
	request := &csi.CreateVolumeRequest{
		Name: name, CapacityRange: &csi.CapacityRange{RequiredBytes: demoSize},
		VolumeCapabilities: []*csi.VolumeCapability{demoCapability},
	}
	if snapshot != "" {
		request.VolumeContentSource = &csi.VolumeContentSource{Type: &csi.VolumeContentSource_Snapshot{
			Snapshot: &csi.VolumeContentSource_SnapshotSource{SnapshotId: snapshot},
		}}
	}
	created, err := c.CreateVolume(ctx, request)
	if err != nil {
		return demoVolume{}, err
	}
	id, err := ids.Parse(ids.Volume, created.GetVolume().GetVolumeId())
	if err != nil {
		return demoVolume{}, err
	}
	v := demoVolume{name, id.String(), string(pool.View(c.pool).Image(id.Key)), filepath.Join(c.dir, "staging", name), filepath.Join(c.dir, name)}
	c.volumes = append(c.volumes, v)
	if _, err := c.NodeStageVolume(ctx, &csi.NodeStageVolumeRequest{VolumeId: v.id, StagingTargetPath: v.staging, VolumeCapability: demoCapability}); err != nil {
		return v, err
	}
	_, err = c.NodePublishVolume(ctx, &csi.NodePublishVolumeRequest{VolumeId: v.id, StagingTargetPath: v.staging, TargetPath: v.path, VolumeCapability: demoCapability})
	return v, err
}

func (c *demoClient) snapshot(ctx context.Context, v demoVolume, at string) (*csi.Snapshot, error) {
	created, err := c.CreateSnapshot(ctx, &csi.CreateSnapshotRequest{
		Name: "before the mistake", SourceVolumeId: v.id, Parameters: map[string]string{"at": at},
	})
	if err != nil {
		return nil, err
	}
	c.snapshots = append(c.snapshots, created.GetSnapshot().GetSnapshotId())
	return created.GetSnapshot(), nil
}

func (c *demoClient) unmount(ctx context.Context, v demoVolume) error {
	if _, err := c.NodeUnpublishVolume(ctx, &csi.NodeUnpublishVolumeRequest{VolumeId: v.id, TargetPath: v.path}); err != nil {
		return err
	}
	_, err := c.NodeUnstageVolume(ctx, &csi.NodeUnstageVolumeRequest{VolumeId: v.id, StagingTargetPath: v.staging})
	return err
}

// close deletes all that the demo made, and stops the driver.
func (c *demoClient) close(ctx context.Context) error {
	var errs []error
	for _, id := range c.snapshots {
		_, err := c.DeleteSnapshot(ctx, &csi.DeleteSnapshotRequest{SnapshotId: id})
		errs = append(errs, err)
	}
	for _, v := range c.volumes {
		err := c.unmount(ctx, v)
		if err == nil {
			_, err = c.DeleteVolume(ctx, &csi.DeleteVolumeRequest{VolumeId: v.id})
		}
		errs = append(errs, err)
	}
	if err := errors.Join(append(errs, c.stop())...); err != nil {
		return fmt.Errorf("%s is left in place: %w", c.dir, err)
	}
	return os.RemoveAll(c.dir)
}
