package driver

import (
	"cmp"
	"context"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/api/socket"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster/kube"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster/pki"
	"github.com/nilfs-csi/nilfs-csi/internal/controller"
	"github.com/nilfs-csi/nilfs-csi/internal/controller/apiserver"
	"github.com/nilfs-csi/nilfs-csi/internal/controller/catalog"
	"github.com/nilfs-csi/nilfs-csi/internal/controller/doctor"
	"github.com/nilfs-csi/nilfs-csi/internal/controller/mover"
	"github.com/nilfs-csi/nilfs-csi/internal/controller/schedule"
	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
)

// ControllerConfig describes a controller. Its other fields are as in Config.
type ControllerConfig struct {
	Cluster        cluster.Cluster
	Endpoint       string
	Version        string
	MetricsAddress string
	// PluginAPI, if it has a listener, is the aggregated API for `kubectl nilfs`.
	PluginAPI apiserver.Config
	// Archives, if set, has a directory for each store of archives. docs/archive.md lists its files.
	Archives string
	// Placements, if set, keeps the records of where volumes belong. Without it none can move or have a standby.
	Placements *kube.Client
	// Schedules, if set, makes and prunes the VolumeSnapshots of claims that have a schedule.
	Schedules *kube.Client
}

// RunController serves the Controller service of a whole cluster until ctx ends,
// by passing each call to the node that it concerns. It keeps no state, so any
// number may run.
func RunController(ctx context.Context, config ControllerConfig) error {
	path, err := socketPath(config.Endpoint)
	if err != nil {
		return err
	}
	listener, err := socket.Listen(ctx, path)
	if err != nil {
		return err
	}
	p := newProcess(ctx, "", config.MetricsAddress)
	keys := config.Cluster.NewKeyring(pki.Controller)
	nodes := controller.NewNodes(config.Cluster, keys)
	stores := catalog.New(config.Archives)
	if config.Placements != nil {
		config.PluginAPI.Mover = mover.New(config.Placements, nodes, stores)
		p.background(config.PluginAPI.Mover.Run)
	}
	p.background(keys.Run)
	p.background(nodes.Run)
	config.PluginAPI.Archives = stores
	p.background(stores.Expire)
	if config.Schedules != nil {
		p.background(schedule.New(config.Schedules).Run)
	}
	r := clusterController{controller.NewRouter(config.Cluster.API, nodes, stores), stores, config.Placements != nil, config.Schedules != nil}
	config.PluginAPI.Classes = r
	if config.PluginAPI.Listener != nil {
		p.run(func(ctx context.Context) error {
			return apiserver.Run(ctx, config.PluginAPI, keys, nodes, config.Cluster.KeyRefresh)
		})
	}
	endpoint := p.newEndpoint(config.Version)
	p.background(r.GrantArchives)
	csi.RegisterControllerServer(endpoint, r)
	csi.RegisterGroupControllerServer(endpoint, r)
	csi.RegisterSnapshotMetadataServer(endpoint, r)
	klog.InfoS("Serving", "endpoint", config.Endpoint)
	p.listen(endpoint, listener)
	return p.serve()
}

// clusterController refuses what no node could accept, before the router asks any.
type clusterController struct {
	controller.Router
	stores           *catalog.Stores
	moves, schedules bool
}

func (clusterController) ControllerGetCapabilities(ctx context.Context, request *csi.ControllerGetCapabilitiesRequest) (*csi.ControllerGetCapabilitiesResponse, error) {
	return localController{}.ControllerGetCapabilities(ctx, request)
}

func (clusterController) GroupControllerGetCapabilities(ctx context.Context, request *csi.GroupControllerGetCapabilitiesRequest) (*csi.GroupControllerGetCapabilitiesResponse, error) {
	return groupController{}.GroupControllerGetCapabilities(ctx, request)
}

func (c clusterController) CreateVolume(ctx context.Context, request *csi.CreateVolumeRequest) (*csi.CreateVolumeResponse, error) {
	if err := checkName(request.GetName()); err != nil {
		return nil, err
	}
	if err := c.checkStore(request.GetParameters(), request.GetMutableParameters()); err != nil {
		return nil, err
	}
	return c.Router.CreateVolume(ctx, request)
}

func (c clusterController) ControllerModifyVolume(ctx context.Context, request *csi.ControllerModifyVolumeRequest) (*csi.ControllerModifyVolumeResponse, error) {
	if err := c.checkStore(nil, request.GetMutableParameters()); err != nil {
		return nil, err
	}
	return c.Router.ControllerModifyVolume(ctx, request)
}

// checkStore refuses what this controller lacks, such as an archive that the chart does not have. The node judges all else.
func (c clusterController) checkStore(given, mutable map[string]string) error {
	s, _ := parseSettings(given, mutable, false)
	if (s.Standby || s.MoveOnDrain) && !c.moves {
		return api.Invalidf("the parameters standby and onDrain need a controller that was started with --placements")
	}
	if (schedule.In(given) != "" || schedule.In(mutable) != "") && !c.schedules {
		return api.Invalidf("the parameter %s needs a controller that was started with --schedules", api.ScheduleParameter)
	}
	if err := c.stores.Check(s.Archive); err != nil && s.Archive != "" {
		return api.Invalidf("parameter archive: %w", err)
	}
	return nil
}

// Needs implements doctor.Judge.
func (c clusterController) Needs(given, mutable map[string]string) (doctor.Needs, error) {
	// A VolumeAttributesClass may count on the history of the StorageClass.
	if given == nil && len(mutable) > 0 {
		given = map[string]string{"history": "36500d"}
	}
	s, err := parseSettings(given, mutable, false)
	needs := doctor.Needs{
		Pool: cmp.Or(s.Pool, pool.DefaultName), Kernel: s.Backend == string(mount.Kernel), FUSE: s.Backend == string(mount.FUSE) || s.PastDir, Second: s.Standby || s.MoveOnDrain,
	}
	return needs, cmp.Or(err, c.checkStore(given, mutable))
}

func (c clusterController) CreateSnapshot(ctx context.Context, request *csi.CreateSnapshotRequest) (*csi.CreateSnapshotResponse, error) {
	if err := checkName(request.GetName()); err != nil {
		return nil, err
	}
	response, err := c.Router.CreateSnapshot(ctx, request)
	return response, final(err, codes.FailedPrecondition)
}

func (c clusterController) CreateVolumeGroupSnapshot(ctx context.Context, request *csi.CreateVolumeGroupSnapshotRequest) (*csi.CreateVolumeGroupSnapshotResponse, error) {
	if err := checkGroup(request, c.Owner); err != nil {
		return nil, err
	}
	response, err := c.Router.CreateVolumeGroupSnapshot(ctx, request)
	return response, final(err, codes.FailedPrecondition)
}

func (c clusterController) ControllerExpandVolume(ctx context.Context, request *csi.ControllerExpandVolumeRequest) (*csi.ControllerExpandVolumeResponse, error) {
	if request.GetCapacityRange() == nil {
		return nil, api.Missing("capacity_range")
	}
	response, err := c.Router.ControllerExpandVolume(ctx, request)
	return response, final(err, codes.OutOfRange)
}

func (c clusterController) ValidateVolumeCapabilities(ctx context.Context, request *csi.ValidateVolumeCapabilitiesRequest) (*csi.ValidateVolumeCapabilitiesResponse, error) {
	if len(request.GetVolumeCapabilities()) == 0 {
		return nil, api.Missing("volume_capabilities")
	}
	return c.Router.ValidateVolumeCapabilities(ctx, request)
}

// GetCapacity answers for a class with bad parameters as for a default one. An error would
// only look like a lack of room, whereas CreateVolume's becomes an Event on the claim.
func (c clusterController) GetCapacity(ctx context.Context, request *csi.GetCapacityRequest) (*csi.GetCapacityResponse, error) {
	if _, err := parseSettings(request.GetParameters(), nil, false); err != nil {
		request.Parameters = nil
	}
	return c.Router.GetCapacity(ctx, request)
}
