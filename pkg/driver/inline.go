package driver

import (
	"fmt"
	"maps"
	"strings"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"k8s.io/apimachinery/pkg/api/resource"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/node"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
)

const (
	inlineKey     = api.SidecarPrefix + "ephemeral"
	sizeAttribute = "size"
)

// parseInline takes no attribute that could cost more than the administrator allows,
// since whoever can make a pod writes them.
func (n nodeService) parseInline(request *csi.NodePublishVolumeRequest, path string, a node.Access) (v pool.Volume, _ error) {
	most := n.config.MaxInlineSize
	v = pool.Volume{Name: request.GetVolumeId(), Inline: path, Size: min(node.DefaultSize, most), Settings: defaultSettings, Created: time.Now().UTC()}
	switch err := checkName(v.Name); {
	case err != nil:
		return v, err
	case most <= 0:
		return v, fmt.Errorf("inline volumes are %w here: the administrator has switched them off", api.ErrUnsupported)
	case !strings.HasPrefix(v.Name, node.InlinePrefix):
		return v, api.Invalidf("the volume_id of an inline volume must start with %s, as the kubelet's do", node.InlinePrefix)
	case a.Block || a.Options.ReadOnly() || request.GetReadonly():
		return v, api.Invalidf("an inline volume starts empty, so it must be a writable file system")
	}
	given := maps.Clone(request.GetVolumeContext())
	if text, ok := given[sizeAttribute]; ok {
		size, ok := pool.ParseSize(text)
		if !ok || size <= 0 {
			return v, api.Invalidf("attribute %s is %.80q: allowed is a size such as 256Mi", sizeAttribute, text)
		}
		if limit := resource.NewQuantity(most, resource.BinarySI); size > most {
			return v, fmt.Errorf("%w: %.80s is more than the %v that the administrator allows an inline volume; use a claim", api.ErrRange, text, limit)
		}
		v.Size = size
		delete(given, sizeAttribute)
	}
	if err := setParameters(&v.Settings, given, []string{"history", sizeAttribute}); err != nil {
		return v, err
	}
	return v, node.CheckSize(v.Size)
}
