package drivertest

import (
	"cmp"
	"maps"
	"os"
	"path/filepath"
	"strings"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/check"
)

// Size is the size of a volume unless a test chooses another.
const Size = 16 << 20

// Capability asks for a writable mount with the given options.
func Capability(options ...string) *csi.VolumeCapability {
	return &csi.VolumeCapability{
		AccessType: &csi.VolumeCapability_Mount{Mount: &csi.VolumeCapability_MountVolume{MountFlags: options}},
		AccessMode: &csi.VolumeCapability_AccessMode{Mode: csi.VolumeCapability_AccessMode_SINGLE_NODE_WRITER},
	}
}

// Spec describes a volume to create. Only the name is needed.
type Spec struct {
	Name       string
	Size       int64
	Parameters map[string]string
	From       string // the ID of a snapshot or a volume
	Mutable    map[string]string
	Access
}

// Access is a way to use a volume. The zero one is a file system for SINGLE_NODE_WRITER.
type Access struct {
	Block bool
	Mode  csi.VolumeCapability_AccessMode_Mode
}

func (a Access) capability(options ...string) *csi.VolumeCapability {
	c := Capability(options...)
	if a.Block {
		c.AccessType = &csi.VolumeCapability_Block{Block: &csi.VolumeCapability_BlockVolume{}}
	}
	c.AccessMode.Mode = cmp.Or(a.Mode, c.AccessMode.Mode)
	return c
}

// Request gives the request that creates the volume.
func (s Spec) Request() *csi.CreateVolumeRequest {
	r := &csi.CreateVolumeRequest{
		Name: s.Name, Parameters: s.Parameters, CapacityRange: &csi.CapacityRange{RequiredBytes: s.Size},
		VolumeCapabilities: []*csi.VolumeCapability{s.capability()}, MutableParameters: s.Mutable,
	}
	if s.Size == 0 {
		r.CapacityRange.RequiredBytes = Size
	}
	if s.From != "" {
		r.Parameters = ClaimParameters()
		maps.Copy(r.Parameters, s.Parameters)
	}
	if strings.HasPrefix(s.From, "snap:") {
		r.VolumeContentSource = &csi.VolumeContentSource{Type: &csi.VolumeContentSource_Snapshot{
			Snapshot: &csi.VolumeContentSource_SnapshotSource{SnapshotId: s.From},
		}}
	} else if s.From != "" {
		r.VolumeContentSource = &csi.VolumeContentSource{Type: &csi.VolumeContentSource_Volume{
			Volume: &csi.VolumeContentSource_VolumeSource{VolumeId: s.From},
		}}
	}
	return r
}

// Volume is a volume and its usual paths. Its methods are the CSI calls.
type Volume struct {
	ID, Image, Staging, Target string
	Access

	d *Driver
}

// TryCreate calls CreateVolume.
func (d *Driver) TryCreate(s Spec) (Volume, error) {
	response, err := d.CreateVolume(d.t.Context(), s.Request())
	return d.Volume(response.GetVolume().GetVolumeId(), s.Access), err
}

// Volume gives the volume with an ID, which need not exist.
func (d *Driver) Volume(id string, access Access) Volume {
	key := KeyOf(id)
	return Volume{
		ID: id, Image: d.imageOf(key), d: d, Access: access,
		Staging: filepath.Join(d.Dir, "stage", key), Target: filepath.Join(d.Dir, "pod", key),
	}
}

// KeyOf gives the part of an ID that names its files in the pool.
func KeyOf(id string) string { return id[strings.LastIndex(id, ":")+1:] }

// Create makes a volume.
func (d *Driver) Create(s Spec) Volume {
	d.t.Helper()
	v, err := d.TryCreate(s)
	d.Must(err)
	return v
}

// Mounted makes a volume and publishes it at its Target.
func (d *Driver) Mounted(s Spec) Volume {
	d.t.Helper()
	v := d.Create(s)
	d.Must(v.Stage())
	d.Must(v.Publish())
	return v
}

// Stage calls NodeStageVolume.
func (v Volume) Stage(options ...string) error {
	_, err := v.d.NodeStageVolume(v.d.t.Context(), &csi.NodeStageVolumeRequest{
		VolumeId: v.ID, StagingTargetPath: v.Staging, VolumeCapability: v.capability(options...),
	})
	return err
}

// Publish calls NodePublishVolume.
func (v Volume) Publish(options ...string) error { return v.publish(false, options) }

// PublishReadOnly calls NodePublishVolume with readonly set.
func (v Volume) PublishReadOnly() error { return v.publish(true, nil) }

func (v Volume) publish(readOnly bool, options []string) error {
	_, err := v.d.NodePublishVolume(v.d.t.Context(), &csi.NodePublishVolumeRequest{
		VolumeId: v.ID, StagingTargetPath: v.Staging, TargetPath: v.Target, VolumeCapability: v.capability(options...), Readonly: readOnly,
	})
	return err
}

// Unpublish calls NodeUnpublishVolume.
func (v Volume) Unpublish() error {
	_, err := v.d.NodeUnpublishVolume(v.d.t.Context(), &csi.NodeUnpublishVolumeRequest{VolumeId: v.ID, TargetPath: v.Target})
	return err
}

// Unstage calls NodeUnstageVolume.
func (v Volume) Unstage() error {
	_, err := v.d.NodeUnstageVolume(v.d.t.Context(), &csi.NodeUnstageVolumeRequest{VolumeId: v.ID, StagingTargetPath: v.Staging})
	return err
}

// Expand calls ControllerExpandVolume, and gives the new capacity.
func (v Volume) Expand(size int64) (int64, error) {
	response, err := v.d.ControllerExpandVolume(v.d.t.Context(), &csi.ControllerExpandVolumeRequest{
		VolumeId: v.ID, CapacityRange: &csi.CapacityRange{RequiredBytes: size},
	})
	return response.GetCapacityBytes(), err
}

// ExpandOnNode calls NodeExpandVolume at the Target, and gives the new capacity.
func (v Volume) ExpandOnNode(size int64) (int64, error) {
	response, err := v.d.NodeExpandVolume(v.d.t.Context(), &csi.NodeExpandVolumeRequest{
		VolumeId: v.ID, VolumePath: v.Target, CapacityRange: &csi.CapacityRange{RequiredBytes: size},
	})
	return response.GetCapacityBytes(), err
}

// Delete calls DeleteVolume.
func (v Volume) Delete() error {
	_, err := v.d.DeleteVolume(v.d.t.Context(), &csi.DeleteVolumeRequest{VolumeId: v.ID})
	return err
}

// SnapshotRequest names its VolumeSnapshot, as the sidecar does.
func SnapshotRequest(name, volumeID string) *csi.CreateSnapshotRequest {
	return &csi.CreateSnapshotRequest{Name: name, SourceVolumeId: volumeID, Parameters: map[string]string{
		"csi.storage.k8s.io/volumesnapshot/namespace": "default", "csi.storage.k8s.io/volumesnapshot/name": "snapshot",
	}}
}

// ClaimParameters name a claim, as the sidecar does.
func ClaimParameters() map[string]string {
	return map[string]string{"csi.storage.k8s.io/pvc/namespace": "default", "csi.storage.k8s.io/pvc/name": "claim"}
}

// TrySnapshot calls CreateSnapshot.
func (v Volume) TrySnapshot(name string) (*csi.Snapshot, error) {
	response, err := v.d.CreateSnapshot(v.d.t.Context(), SnapshotRequest(name, v.ID))
	return response.GetSnapshot(), err
}

// Snapshot makes a snapshot and gives its ID.
func (v Volume) Snapshot(name string) string {
	v.d.t.Helper()
	s, err := v.TrySnapshot(name)
	v.d.Must(err)
	return s.GetSnapshotId()
}

// DropSnapshot calls DeleteSnapshot.
func (d *Driver) DropSnapshot(id string) error {
	_, err := d.DeleteSnapshot(d.t.Context(), &csi.DeleteSnapshotRequest{SnapshotId: id})
	return err
}

// Unmount unpublishes and unstages the volume, and checks its image.
func (v Volume) Unmount() {
	v.d.t.Helper()
	v.d.Must(v.Unpublish())
	v.d.Must(v.Unstage())
	v.Check()
}

// Check runs fsck on the unmounted volume.
func (v Volume) Check() {
	v.d.t.Helper()
	image, err := nilfs.OpenImage(v.Image, nilfs.ReadOnly)
	v.d.Must(err)
	defer image.Close()
	report, err := check.Run(v.d.t.Context(), image)
	v.d.Must(err)
	if len(report.Problems) > 0 {
		v.d.t.Fatalf("fsck of %s: %v", v.ID, report.Problems)
	}
}

// Marks lists the checkpoints that the image on disk marks as snapshots.
func (v Volume) Marks() (marks []nilfs.CheckpointNo) {
	v.d.t.Helper()
	t, err := volume.Image(v.Image).OpenInProcess(false)
	v.d.Must(err)
	defer t.Close()
	for cp, err := range nilfs.AllSnapshots(t) {
		v.d.Must(err)
		marks = append(marks, cp.No)
	}
	return marks
}

// Path gives the path of a file in the published volume.
func (v Volume) Path(name string) string { return filepath.Join(v.Target, name) }

// Write writes a file in the published volume, and does not sync it.
func (v Volume) Write(name, content string) {
	v.d.t.Helper()
	v.d.Must(os.WriteFile(v.Path(name), []byte(content), 0o644))
}

// Expect checks a file in the published volume.
func (v Volume) Expect(name, content string) {
	v.d.t.Helper()
	got, err := os.ReadFile(v.Path(name))
	if err != nil || string(got) != content {
		v.d.t.Fatalf("%s holds %d bytes %.40q (%v), want %d bytes %.40q", name, len(got), got, err, len(content), content)
	}
}

// Refused checks a call's code, and that its message has the given words.
func (d *Driver) Refused(err error, code codes.Code, words ...string) {
	d.t.Helper()
	if status.Code(err) != code {
		d.t.Fatalf("got %v, want %v", err, code)
	}
	for _, word := range words {
		if !strings.Contains(err.Error(), word) {
			d.t.Errorf("%q is missing from: %v", word, err)
		}
	}
}

// Loops lists the sysfs directories of the loop devices on the pool's images and
// on the disks of staged block volumes.
func (d *Driver) Loops() (loops []string) {
	d.t.Helper()
	files, err := filepath.Glob("/sys/block/loop*/loop/backing_file")
	d.Must(err)
	for _, file := range files {
		// A stranger's device may go away meanwhile.
		if backing, _ := os.ReadFile(file); strings.HasPrefix(string(backing), d.Config.Pool+"/") || strings.HasPrefix(string(backing), d.Dir+"/stag") {
			loops = append(loops, filepath.Dir(filepath.Dir(file)))
		}
	}
	return loops
}

// ExpectEmpty checks that no file, mount or loop device of a volume is left.
func (d *Driver) ExpectEmpty() {
	d.t.Helper()
	left, err := filepath.Glob(filepath.Join(d.Config.Pool, "*", "*"))
	d.Must(err)
	if left = append(append(left, d.Mounts()...), d.Loops()...); len(left) > 0 {
		d.t.Errorf("left behind: %v", left)
	}
}
