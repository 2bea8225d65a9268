package driver

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"regexp"
	"strings"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"k8s.io/apimachinery/pkg/api/resource"
	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
)

const (
	inlineKey     = sidecarPrefix + "ephemeral"
	sizeAttribute = "size"
	// inlinePrefix starts the IDs that the kubelet makes up, and none of ours.
	inlinePrefix = "csi-"
	// sweepEvery is how often inline volumes are checked for having lost their pod.
	sweepEvery = time.Minute
)

// sizePattern bounds the exponent: a quantity such as 1e999999999 is worked out digit by digit.
var sizePattern = regexp.MustCompile(`^\+?[\d.]{1,32}([A-Za-z]{0,2}|[eE][+-]?\d\d?)$`)

func isInlineID(id string) bool { return strings.HasPrefix(id, inlinePrefix) }

func (d *driver) inlineVolume(id string) (pool.Volume, bool) {
	v, err := d.pool.VolumeNamed(id)
	return v, err == nil && v.Inline != ""
}

// parseInline takes no attribute that could cost more than the administrator allows,
// since whoever can make a pod writes them.
func (n node) parseInline(request *csi.NodePublishVolumeRequest, path string, a access) (v pool.Volume, _ error) {
	most := n.config.MaxInlineSize
	v = pool.Volume{Name: request.GetVolumeId(), Inline: path, Size: min(defaultSize, most), Settings: defaultSettings, Created: time.Now().UTC()}
	switch err := checkName(v.Name); {
	case err != nil:
		return v, err
	case most <= 0:
		return v, fmt.Errorf("inline volumes are %w here: the administrator has switched them off", errUnsupported)
	case !isInlineID(v.Name):
		return v, invalidf("the volume_id of an inline volume must start with %s, as the kubelet's do", inlinePrefix)
	case a.block || a.options.ReadOnly() || request.GetReadonly():
		return v, invalidf("an inline volume starts empty, so it must be a writable file system")
	}
	given := maps.Clone(request.GetVolumeContext())
	if text, ok := given[sizeAttribute]; ok {
		var size resource.Quantity
		if sizePattern.MatchString(text) {
			size, _ = resource.ParseQuantity(text) // a failure gives zero
		}
		if size.Sign() <= 0 {
			return v, invalidf("attribute %s is %.80q: allowed is a size such as 256Mi", sizeAttribute, text)
		}
		if limit := resource.NewQuantity(most, resource.BinarySI); size.Cmp(*limit) > 0 {
			return v, fmt.Errorf("%w: %.80s is more than the %v that the administrator allows an inline volume; use a claim", errRange, text, limit)
		}
		v.Size = size.Value()
		delete(given, sizeAttribute)
	}
	if err := setParameters(&v.Settings, given, []string{"history", sizeAttribute}); err != nil {
		return v, err
	}
	return v, checkSize(v.Size)
}

// publishInline makes a volume and stages it at the pod's path, where the cleaner finds it.
func (n node) publishInline(ctx context.Context, request *csi.NodePublishVolumeRequest, path string, a access) error {
	id := request.GetVolumeId()
	unlock, err := n.inline.Lock(ctx, id)
	if err != nil {
		return err
	}
	defer unlock()
	v, err := n.pool.VolumeNamed(id)
	fresh := errors.Is(err, pool.ErrNotFound)
	if fresh {
		if v, err = n.parseInline(request, path, a); err == nil {
			v, err = n.pool.Create(v, nil)
		}
	}
	if err != nil {
		return err
	}
	if v.Inline != path {
		return fmt.Errorf("volume %q %w for another path", id, errConflict)
	}
	err = n.withVolume(ctx, id, func(v pool.Volume) error { return n.stage(ctx, v, path, a.options) })
	if err != nil && fresh {
		// The kubelet does not unpublish what it knows to have failed.
		return errors.Join(err, n.removeInline(context.WithoutCancel(ctx), id, path))
	}
	return err
}

func (n node) unpublishInline(ctx context.Context, id, path string) error {
	unlock, err := n.inline.Lock(ctx, id)
	if err != nil {
		return err
	}
	defer unlock()
	return n.removeInline(ctx, id, path)
}

// removeInline needs the lock of the ID.
func (n node) removeInline(ctx context.Context, id, path string) error {
	switch v, err := n.pool.VolumeNamed(id); {
	case errors.Is(err, pool.ErrNotFound) || err == nil && v.Inline != path:
	case err != nil:
		// A damaged record stays, but must not hold up the end of the pod.
		if err := n.withKey(ctx, n.id(ids.Volume, v.Key), func(key ids.Key) error { return n.unstage(ctx, key, path) }); err != nil {
			return err
		}
	default:
		if err := n.withVolume(ctx, id, func(v pool.Volume) error {
			if err := n.unstage(ctx, v.Key, path); err != nil {
				return err
			}
			return n.delete(ctx, v.Key)
		}); err != nil {
			return err
		}
	}
	return removeTarget(path, false)
}

// sweepInline removes the inline volumes whose paths are gone. A kubelet that
// finds nothing mounted after a reboot may remove a pod's directory without a call.
func (n node) sweepInline(ctx context.Context) {
	for tick := time.Tick(sweepEvery); ; {
		volumes, _ := n.pool.Volumes(pool.Page{})
		for _, v := range volumes {
			if v.Inline == "" {
				continue
			}
			if err := n.sweep(ctx, v); err != nil && ctx.Err() == nil {
				klog.ErrorS(err, "Cannot remove an inline volume whose pod is gone", "volume", v.Key)
			}
		}
		select {
		case <-ctx.Done():
			return
		case <-tick:
		}
	}
}

func (n node) sweep(ctx context.Context, v pool.Volume) error {
	unlock, err := n.inline.Lock(ctx, v.Name)
	if err != nil {
		return err
	}
	defer unlock()
	// Asking a mount whether it is there could wait for its server.
	if m, _, err := n.mountAt(v.Key, v.Inline); m != nil || err != nil {
		return err
	}
	if _, err := os.Lstat(v.Inline); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	klog.InfoS("Removing an inline volume whose pod is gone", "volume", v.Key)
	return n.removeInline(ctx, v.Name, v.Inline)
}
